package doctor

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/host"
	"github.com/breakglass/breakglass/internal/server"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/keys"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/projections"
)

func (d *doctor) keys() (usable bool) {
	dir := keys.Dir(d.config.Server.KeysDir)
	ring, err := dir.Keyring()
	if err != nil {
		d.fail("keys", err, "put the installation's trusted.json in server.keys_dir")
		return false
	}
	before := len(d.findings)
	for _, role := range d.roles {
		if _, err := dir.Signer(ring, role); err != nil {
			d.fail("keys", err, "put the role's key there, or name this host's roles with --roles")
		} else if disk.IsOpenToAll(dir.KeyPath(role)) {
			d.warn("keys", dir.KeyPath(role)+" is open to every user", "chmod 600 it")
		}
	}
	if len(d.findings) == before {
		d.ok("keys", "each role's key is trusted in installation %s", ring.Installation)
	}
	return true
}

func (d *doctor) log(ctx context.Context) {
	h, err := host.Open(ctx, d.config)
	switch {
	case errors.Is(err, broker.ErrNoLog):
		d.warn("log", "the event log does not exist yet, so it was not checked", "run `breakglass serve` once")
		return
	case errors.Is(err, broker.ErrUnsafe):
		d.fail("log", err, "correct that with the NATS administrator's account")
		return
	case err != nil:
		d.fail("log", err, "check [nats], and that NATS is up; nobody can get or use access until it is")
		return
	}
	d.host = h
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	asked := time.Now()
	stream, err := h.Conn.JS.Stream(limited, events.Stream)
	if err != nil {
		d.fail("log", err, "check that the stream has a leader")
		return
	}
	info := stream.CachedInfo()
	d.ok("log", "safe settings, %s, %s", text.Plural(int(info.State.Msgs), "message"), text.Plural(info.Config.Replicas, "replica"))
	d.clock("NATS", asked, info.TimeStamp)
	d.replicas("log", info.Cluster)
	if d.runs(events.Granter) && info.Config.Replicas >= 3 {
		d.handover(ctx, info.Config.Replicas)
	}
	d.space(ctx)
	d.service(limited)
	if d.config.NATS.URL == "" {
		d.ok("sync", "the embedded NATS syncs every write")
	} else {
		d.warn("sync", "unknown: only NATS's system account can see whether it syncs every write", "make sure that each node has `sync_interval: always`")
	}
	if d.ledger, err = h.Follow(ctx); err != nil {
		d.fail("log", err, "check that this NATS user may read the stream")
		return
	}
	if n := d.ledger.Skipped(); n > 0 {
		d.warn("log", text.Plural(n, "message")+" had to be skipped", "run `breakglass verify` to see why")
	}
	d.damage(ctx)
	d.configRecord()
}

// service asks the process on this host. Only a write shows that NATS cannot store, and that process has tried one.
func (d *doctor) service(ctx context.Context) {
	switch err := server.AskReady(ctx, d.config); {
	case err == nil:
		d.ok("service", "running and ready at %s", d.config.Server.Listen)
	case strings.Contains(err.Error(), broker.ErrStoreFailed.Error()):
		d.fail("log", err, "free some disk space. The embedded NATS then restarts by itself; an external one must be restarted")
	case errors.Is(err, syscall.ECONNREFUSED):
		d.warn("service", "not running at "+d.config.Server.Listen, "start it, unless it runs on another host")
	default:
		d.warn("service", err.Error(), "see the other checks, and the service's process log")
	}
}

func (d *doctor) replicas(check string, cluster *jetstream.ClusterInfo) {
	if cluster == nil {
		return
	}
	for _, replica := range cluster.Replicas {
		if replica.Offline || replica.Active > timeout || (!replica.Current && replica.Lag > 100) {
			d.warn(check, "replica "+replica.Name+" is not keeping up", "bring it back before another node fails")
		}
	}
}

func (d *doctor) handover(ctx context.Context, nodes int) {
	const remedy = "follow \"A broken link between two nodes\" in docs/install/deploying.md"
	if !d.config.NATS.HasSystemUser() {
		d.warn("handover", "it is off, so a broken link between two NATS nodes can close the service until the link is repaired", remedy)
		return
	}
	if err := d.host.Conn.CheckHandover(ctx, d.config.NATS, nodes); err != nil {
		d.warn("handover", text.Squeeze(err.Error()), remedy)
		return
	}
	d.ok("handover", "if a link between two NATS nodes breaks, the leaders move to a node that reaches both")
}

func (d *doctor) damage(ctx context.Context) {
	const remedy = "follow docs/operate/damaged-log.md; `breakglass acknowledge --dry-run` lists it all"
	survey := ledger.IntegrityScan{Ledger: d.ledger}
	if err := survey.Advance(ctx); err != nil {
		d.fail("damage", err, "check that the stream has a leader")
		return
	}
	found, _ := survey.Unacknowledged()
	lost := survey.Checker.Gaps.Count()
	switch closed := d.ledger.Damaged(); {
	case closed != nil:
		d.fail("damage", closed, remedy)
	case len(found.Gaps) > 0:
		d.fail("damage", fmt.Errorf("the log has lost the messages at sequence %v; grants still work", found.Gaps), remedy)
	case len(found.Checkpoints) > 0:
		d.fail("damage", fmt.Errorf("the checkpoint at sequence %d does not match the log; grants still work", found.Checkpoints[0]), remedy)
	case lost > d.ledger.Loss().Placeholders:
		d.warn("damage", "it is acknowledged, and the bad records are still in the store, which NATS may truncate after a crash", "back up, and restore onto a healthy disk")
	case lost > 0:
		d.ok("damage", "no new damage, beyond the %s that an operator has acknowledged", text.Plural(int(lost), "lost message"))
	default:
		d.ok("damage", "there is no unacknowledged damage: messages can be read, and checkpoints match")
	}
}

func (d *doctor) space(ctx context.Context) {
	const remedy = broker.SpaceRemedy + ". The log cannot be purged"
	switch s, err := d.host.Conn.Space(ctx); {
	case err != nil:
		d.fail("space", err, "check that the stream has a leader")
	case s.Limit == 0:
		d.warn("space", "the log occupies "+text.Size(s.Used)+", and its limit is not known", "set nats.max_log_size")
	case s.Level() == broker.Full:
		d.fail("space", fmt.Errorf("the log occupies %v, so uses and new grants are refused", s), remedy)
	case s.Level() == broker.High:
		d.warn("space", fmt.Sprintf("the log occupies %v; at 90%% uses and new grants are refused", s), remedy)
	default:
		d.ok("space", "the log occupies %v", s)
	}
}

func (d *doctor) postgres(ctx context.Context) {
	if d.config.Postgres.URL == "" {
		d.warn("postgres", "postgres.url is not set, so there is no session list and no SQL", "set it")
		return
	}
	tables, err := projections.OpenReadOnly(d.config.Postgres.URL)
	if err != nil {
		d.fail("postgres", err, "correct postgres.url")
		return
	}
	defer tables.Close()
	asked := time.Now()
	now, encoding, err := tables.Server(ctx)
	if err != nil {
		d.fail("postgres", err, "check postgres.url, and that Postgres is up; access works without it, the lists do not")
		return
	}
	d.clock("Postgres", asked, now)
	if d.runs(events.Projector) {
		if err := tables.CheckProjector(ctx); err != nil {
			d.fail("postgres", err, "make that user the owner of the database, or of a schema on its search_path; the projector makes and changes the tables")
			return
		}
	}
	if err := tables.CheckReader(ctx); err != nil {
		d.warn("postgres", err.Error(), "run that as the schema's owner")
	}
	switch health, err := tables.Health(ctx); {
	case encoding != "UTF8":
		d.fail("postgres", fmt.Errorf("the database's encoding is %s", encoding), "use a UTF8 database")
	case err != nil:
		d.fail("postgres", err, "grant this user breakglass_reader")
	case !health.Whole:
		d.warn("postgres", "the tables are not there yet", "start the projector, which makes and fills them; if it has just started, look again")
	case d.ledger != nil && health.Position.Seq+100 < d.ledger.Seq():
		d.warn("postgres", fmt.Sprintf("the tables are at sequence %d of %d", health.Position.Seq, d.ledger.Seq()), "see that a projector is running")
	default:
		d.ok("postgres", "the tables are at sequence %d", health.Position.Seq)
	}
}
