// Package harness starts the real services for a test: NATS, Postgres and the roles, with stand-ins
// for Slack and Postmark. Tests drive them through the client, and every world is checked
// against the product's promises when its test ends.
package harness

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/keys"
)

// Patience is how long a test waits for something that should happen. Only a test that fails pays it.
const Patience = time.Minute

// Leeway is the least that a test leaves the machine for whatever must come before a deadline or an expiry.
const Leeway = 10 * time.Second

// Options shape a world. The TOML fragments are added to the section of that name.
type Options struct {
	// Manual starts no role; the test does.
	Manual bool
	// Postgres gives the world a database; PostgresURL names one that the test looks after.
	Postgres    bool
	PostgresURL string
	// OwnNATS leaves it to the process to embed NATS, as an installation with no nats.url does.
	OwnNATS bool
	// Unchecked leaves out the closing check, for a log that is huge or broken on purpose.
	Unchecked bool
	// Program is the breakglass that makes the keys, and the first value of [World.Program]. By default it is this checkout's.
	Program string

	// PagerDuty and Webhook add those channels, and WebhookCounts has the second give receipts.
	PagerDuty, Webhook, WebhookCounts bool

	Server, NATS, Policy, Alerts, Slack, Sections string
}

// A World is one installation.
type World struct {
	T               testing.TB
	Dir             string
	Slack, Postmark *standin.Server
	// PagerDuty and Webhook are set if the options ask for them.
	PagerDuty, Webhook *standin.Server
	Keys               *events.Keyring
	opened             sync.Map // of openedMessage, by messageKey
	// URL reaches the first process, and Origin is its public_url.
	URL, Origin string
	// Main is the process that Start started.
	Main *Process
	Logs *Logs
	// Program is the breakglass that Spawn and Host run. If empty, it is this checkout's.
	Program string

	options  Options
	port     int
	natsPort int
	nats     *broker.Embedded
	conn     *broker.Conn
	forged   map[events.Subject]bool
	procs    []*Process
	// A topology has its NATS elsewhere, and each key in a folder of its own.
	access broker.Config
	signer func(events.Role) keys.Dir
}

// Start builds a world, and runs every role in one process unless o.Manual.
func Start(t testing.TB, o Options) *World {
	t.Helper()
	w := &World{T: t, Dir: t.TempDir(), Logs: new(Logs), Program: o.Program, options: o, forged: map[events.Subject]bool{}}
	w.signer = func(events.Role) keys.Dir { return w.KeysDir() }
	w.port, w.natsPort = Port(t), Port(t)
	w.URL, w.Origin = fmt.Sprintf("http://127.0.0.1:%d", w.port), fmt.Sprintf("http://localhost:%d", w.port)
	w.Slack = Must(standin.StartSlack(fmt.Sprintf("127.0.0.1:%d", Port(t))))(t)
	w.Postmark = Must(standin.StartPostmark(fmt.Sprintf("127.0.0.1:%d", Port(t))))(t)
	w.options.Sections += w.AddChannels(o)
	if _, benchmark := t.(*testing.B); benchmark {
		w.Slack.LiftRateLimit()
	}
	if o.Program == "" {
		Must(w.KeysDir().Generate())(t)
	} else {
		Finish(t, CommandOf(t, o.Program, "keygen", "--config", File(t, fmt.Sprintf("[server]\nkeys_dir = %q", w.KeysDir())))).Want(t, 0)
	}
	w.Keys = Must(w.KeysDir().Keyring())(t)
	if o.Postgres {
		w.options.PostgresURL = Database(t)
	}
	if !o.OwnNATS {
		w.StartNATS()
	}
	t.Cleanup(w.close)
	if !o.Manual {
		w.Main = w.Serve(events.Roles()...)
	}
	return w
}

// AddChannels starts the stand-ins that o asks for beyond the usual two, and returns their sections.
func (w *World) AddChannels(o Options) (sections string) {
	if o.PagerDuty {
		w.PagerDuty = Must(standin.StartPagerDuty(fmt.Sprintf("127.0.0.1:%d", Port(w.T))))(w.T)
		w.T.Cleanup(w.PagerDuty.Close)
		sections += fmt.Sprintf("\n[alerts.pagerduty]\nrouting_key = %q\napi_url = %q\n", standin.PagerDutyKey, w.PagerDuty.URL())
	}
	if o.Webhook || o.WebhookCounts {
		w.Webhook = Must(standin.StartWebhook(fmt.Sprintf("127.0.0.1:%d", Port(w.T))))(w.T)
		w.T.Cleanup(w.Webhook.Close)
		sections += fmt.Sprintf("\n[alerts.webhook]\nurl = %q\nsecret = %q\ncounts = %v\n", w.Webhook.URL()+"/?key=private", standin.WebhookSecret, o.WebhookCounts)
	}
	return sections
}

// Accepted returns all that the stand-ins have.
func (w *World) Accepted() (all []standin.Message) {
	for _, s := range []*standin.Server{w.Slack, w.Postmark, w.PagerDuty, w.Webhook} {
		if s != nil {
			all = append(all, s.Messages()...)
		}
	}
	return all
}

func (w *World) close() {
	defer func() {
		for _, p := range w.procs {
			p.Kill()
		}
		w.StopNATS()
		w.Slack.Close()
		w.Postmark.Close()
		if w.T.Failed() {
			w.T.Logf("the services' log:\n%s", w.Logs.Tail(8<<10))
		}
	}()
	if !w.T.Failed() && !w.options.Unchecked {
		w.check()
	}
}

// Must returns v to a test, or fails it with err: Must(f())(t).
func Must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		Check(t, err)
		return v
	}
}

// Check fails the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until condition returns nil, and fails the test with its last error if it never does.
func Eventually(t testing.TB, condition func() error) {
	t.Helper()
	Check(t, Poll(10*time.Millisecond, condition))
}

// Poll is [Eventually] for a test that can go on without the condition.
func Poll(pause time.Duration, condition func() error) error {
	deadline := time.Now().Add(Patience)
	for began := time.Now(); ; {
		err := condition()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %v: %w", Patience, err)
		}
		// A long wait asks less often, which leaves the processor to what it is waiting for.
		time.Sleep(max(pause, min(time.Since(began)/10, 200*time.Millisecond)))
	}
}

// Context ends after [Patience]. Unlike the test's own, it also serves during clean-up.
func (w *World) Context() context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	time.AfterFunc(Patience, cancel)
	return ctx
}

// KeysDir returns the folder that holds every role's key.
func (w *World) KeysDir() keys.Dir { return keys.Dir(filepath.Join(w.Dir, "keys")) }

// StartNATS starts the world's NATS, on the same port and store as before.
func (w *World) StartNATS() {
	awaitFree(w.T, w.natsPort)
	w.nats = Must(broker.Embed(filepath.Join(w.Dir, "data"), w.natsPort, slog.New(slog.DiscardHandler)))(w.T)
}

// StopNATS stops the world's NATS.
func (w *World) StopNATS() {
	w.Leave()
	if w.nats != nil {
		w.nats.Close()
		w.nats = nil
	}
}

// NATS returns the settings that reach the world's NATS.
func (w *World) NATS() broker.Config { return w.nats.Config }

// Reconfigure replaces text in the sections that the test gave, for the processes that start from now on.
func (w *World) Reconfigure(from, to string) {
	w.options.Sections = strings.ReplaceAll(w.options.Sections, from, to)
	w.options.Alerts = strings.ReplaceAll(w.options.Alerts, from, to)
}

// SetPolicy replaces [Options.Policy] for the processes that start later.
func (w *World) SetPolicy(keys string) { w.options.Policy = keys }

// ConfigFile writes the config of the first process, and returns its path.
func (w *World) ConfigFile() string { return w.writeConfig(w.port, "") }

func (w *World) writeConfig(port int, natsURL string) string {
	nats := ""
	if !w.options.OwnNATS {
		access := Must(broker.ReadAccess(filepath.Join(w.Dir, "data")))(w.T)
		nats = fmt.Sprintf("url = %q\ntoken = %q", cmp.Or(natsURL, access.URL), access.Token)
	}
	policy := w.options.Policy
	if !strings.Contains(policy, "max_requests_per_minute") {
		policy = "max_requests_per_minute = 100000\n" + policy
	}
	sections := w.options.Sections
	if !strings.Contains(sections, "[auth.proxy]") {
		sections += "\n[auth.proxy]\nfrom = [\"127.0.0.1\"]\n"
	}
	path := filepath.Join(w.Dir, fmt.Sprintf("breakglass-%d.toml", port))
	Check(w.T, os.WriteFile(path, fmt.Appendf(nil, configFormat, port, w.Origin, w.options.Server, nats+"\n"+w.options.NATS, w.options.PostgresURL, policy,
		w.options.Alerts, standin.SlackToken, standin.SlackChannel, w.Slack.URL(), w.options.Slack, standin.PostmarkToken, w.Postmark.URL(), sections), 0o600))
	return path
}

const configFormat = `[server]
listen = "127.0.0.1:%d"
public_url = %q
%s
[nats]
%s
[postgres]
url = %q
[policy]
eligible = ["platform-admins"]
readers = ["incident-responders"]
reviewers = ["security"]
admins = ["key-admins"]
%s
[alerts]
%s
[alerts.slack]
token = %q
channel = %q
api_url = %q
%s
[alerts.postmark]
token = %q
from = "breakglass@example.com"
to = ["ops@example.com"]
api_url = %q
%s
`

// Await returns the first message on a stand-in that has all the words.
func (w *World) Await(s *standin.Server, words ...string) standin.Message {
	w.T.Helper()
	return Must(s.Await(w.Context(), words...))(w.T)
}
