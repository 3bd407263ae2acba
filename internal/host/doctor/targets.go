package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/recording"
)

func (d *doctor) targets(ctx context.Context) {
	served := d.config.Served()
	reports := make([]doctor, len(served))
	var checking errgroup.Group
	checking.SetLimit(128)
	defer d.sayIfSlow("Waiting for targets that have not answered yet. Each has %v.", timeout)()
	for i, t := range served {
		checking.Go(func() error {
			reports[i].config = d.config
			reports[i].target(ctx, t)
			return nil
		})
	}
	_ = checking.Wait() // each has its own report
	for _, r := range reports {
		d.findings = append(d.findings, r.findings...)
	}
	if len(served) > 0 && d.host != nil {
		d.recordings(ctx)
	}
}

func (d *doctor) targetCertificate(t config.Target) {
	if t.TLSCert != "" && t.TLSCert != d.config.Server.TLSCert {
		d.certificate("target "+string(t.Name), t.PublicHost(d.config.Server.PublicURL), t.TLSCert, t.TLSKey)
	}
}

func (d *doctor) target(ctx context.Context, t config.Target) {
	check := "target " + string(t.Name)
	d.targetCertificate(t)
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	found, err := t.Provider().Check(ctx)
	if err != nil {
		d.fail(check, err, "correct its settings, or fix the upstream; a grant would not open it")
		return
	}
	d.ok(check, "%s", found)
	if t.Inspector() == nil {
		return
	}
	concerns, err := t.Inspector().Inspect(ctx)
	if err != nil {
		d.warn(check, "it could not be inspected further: "+err.Error(), "")
	}
	for _, concern := range concerns {
		d.warn(check, concern.Detail, concern.Remedy)
	}
}

// offered checks what an api needs to list the targets.
func (d *doctor) offered() {
	if _, err := d.config.Offered(); err != nil {
		d.fail("targets", err, "the api does not start without it")
	}
}

// TryHosts logs in to each LOGIN@HOST, by the first target that lists it.
func TryHosts(ctx context.Context, cfg *config.Config, hosts []string) []Finding {
	d, served := new(doctor), cfg.Served()
	for _, user := range hosts {
		i := slices.IndexFunc(served, func(t config.Target) bool { return t.Fleet() != nil && t.Fleet().Unlisted(user) == nil })
		if i < 0 {
			d.fail("ssh", fmt.Errorf("no target lists %s", user), "write it as LOGIN@HOST or LOGIN@HOST:PORT, and check the target's hosts and logins")
		} else if found, err := served[i].Fleet().Try(ctx, user); err != nil {
			d.fail("target "+string(served[i].Name), err, "a grant would not open that host")
		} else {
			d.ok("target "+string(served[i].Name), "%s", found)
		}
	}
	return d.findings
}

func (d *doctor) recordings(ctx context.Context) {
	const check, makeRoom = "recordings", "free space with `breakglass recordings`"
	store, err := recording.Find(ctx, d.host.Conn)
	switch {
	case errors.Is(err, broker.ErrNoRecordings):
		d.warn(check, "their stream is not there yet", "start the gate, which makes it; if that is running, its log says why it cannot")
		return
	case err != nil:
		d.fail(check, err, "see docs/targets/overview.md for the NATS permissions; no target works without it")
		return
	case store.Level() == broker.Full:
		d.fail(check, fmt.Errorf("they use %v, so targets refuse whatever no longer fits", store.Space), makeRoom)
	case store.Level() == broker.High:
		d.warn(check, fmt.Sprintf("they use %v; when they are full, targets refuse all work", store.Space), makeRoom)
	default:
		d.ok(check, "they use %v, and are kept for %s", store.Space, text.Days(store.Keep))
	}
	if stream, err := d.host.Conn.OpenRecordings(ctx); err == nil { // it was opened a moment ago
		d.replicas(check, stream.CachedInfo().Cluster)
	}
	if c := d.config.Recordings; time.Duration(c.Keep) != store.Keep || (c.MaxSize != 0 && uint64(c.MaxSize) != store.Limit) {
		d.warn(check, "their stream's limits are not those of [recordings]", "apply them with `breakglass recordings --resize`")
	}
}
