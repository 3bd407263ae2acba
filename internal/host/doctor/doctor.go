// Package doctor checks an installation before the emergency: the config, and everything that it names.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/host"
	"github.com/breakglass/breakglass/internal/server"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

// The results of a check. A warning is for what is unwise, or cannot be known.
const (
	OK   = "ok"
	Warn = "warn"
	Fail = "FAIL"
)

const (
	timeout = 10 * time.Second
	maxSkew = 2 * time.Second
)

// A Finding is the result of one check.
type Finding struct {
	Result string `json:"result"`
	Check  string `json:"check"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy,omitempty"`
}

type doctor struct {
	config   *config.Config
	roles    []events.Role
	findings []Finding
	progress io.Writer
	// These are nil if they could not be had.
	host   *host.Host
	ledger *ledger.Ledger
}

// Examine checks what these roles need. With send it also sends a test alert, and records it.
func Examine(ctx context.Context, cfg *config.Config, roles []events.Role, send bool, progress io.Writer) []Finding {
	d := &doctor{config: cfg, roles: roles, progress: progress}
	d.settings()
	if d.keys() {
		d.log(ctx)
	}
	if d.host != nil {
		defer d.host.Close()
	}
	if d.runs(events.API) || d.runs(events.Projector) {
		d.postgres(ctx)
	}
	if d.runs(events.Gate) {
		d.targets(ctx)
	}
	if d.runs(events.Alerter) {
		d.channels(ctx, send)
	}
	if d.runs(events.API) {
		d.offered()
		d.button(ctx)
		d.signIn(ctx)
	}
	return d.findings
}

// Print writes the findings, and fails if one of them did.
func Print(out cli.Output, findings []Finding) error {
	var (
		rows   [][]string
		failed error
	)
	for _, f := range findings {
		if f.Result == Fail {
			failed = errors.New("a check failed")
		}
		rows = append(rows, []string{f.Result, f.Check, strings.TrimSuffix(f.Detail+" → "+f.Remedy, " → ")})
	}
	return errors.Join(cli.Print(out, findings, func() { cli.PrintTable(out, "", rows) }), failed)
}

// sayIfSlow tells the person what is being waited for, unless done is called first.
func (d *doctor) sayIfSlow(format string, args ...any) (done func() bool) {
	return time.AfterFunc(2*time.Second, func() { fmt.Fprintf(d.progress, format+"\n", args...) }).Stop
}

func (d *doctor) runs(role events.Role) bool { return slices.Contains(d.roles, role) }

func (d *doctor) ok(check, format string, args ...any) {
	d.findings = append(d.findings, Finding{OK, check, fmt.Sprintf(format, args...), ""})
}

func (d *doctor) warn(check, detail, remedy string) {
	d.findings = append(d.findings, Finding{Warn, check, detail, remedy})
}

func (d *doctor) fail(check string, err error, remedy string) {
	d.findings = append(d.findings, Finding{Fail, check, err.Error(), remedy})
}

// certificate checks its name too, unless host is empty.
func (d *doctor) certificate(check, host string, certPath, keyPath setting.Path) {
	pair, err := setting.KeyPair(certPath, keyPath)
	switch {
	case err != nil:
		d.fail(check, err, "correct tls_cert and tls_key; the service would not start again")
	case time.Now().After(pair.Leaf.NotAfter):
		d.fail(check, errors.New("the certificate expired on "+pair.Leaf.NotAfter.Format(time.DateOnly)), "renew it: browsers and other clients refuse it")
	case host != "" && pair.Leaf.VerifyHostname(host) != nil:
		d.warn(check, "the certificate is not for "+host+", to which people are sent", "get a certificate for that name, or set the target's address; ignore this if a proxy in front has its own certificate")
	case server.ExpiresSoon(pair.Leaf, time.Now()):
		d.warn(check, "the certificate expires on "+pair.Leaf.NotAfter.Format(time.DateOnly), "renew it; the service loads the new one by itself")
	default:
		d.ok(check, "the certificate is valid until %s", pair.Leaf.NotAfter.Format(time.DateOnly))
	}
}

// clock compares this host's clock with one that was read between asked and now.
func (d *doctor) clock(other string, asked, theirs time.Time) {
	skew := max(asked.Sub(theirs), time.Until(theirs), 0).Round(time.Millisecond)
	if skew > maxSkew {
		d.fail("clock", fmt.Errorf("this host and %s differ by %v", other, skew), "run NTP on both: deadlines and expiry times depend on these clocks")
		return
	}
	d.ok("clock", "agrees with %s", other)
}
