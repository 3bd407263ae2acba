// Package dev runs everything on one machine, and narrates a drill through the public API.
// It is a config file and stand-ins for the channels: no service knows that it is in dev.
package dev

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/template"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/dev/child"
	"github.com/breakglass/breakglass/internal/dev/localpg"
	"github.com/breakglass/breakglass/internal/dev/localssh"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/host"
	"github.com/breakglass/breakglass/internal/server"
)

// Options are the command's flags.
type Options struct {
	// Dir keeps the config, keys and log between runs. If empty, a usual place is chosen.
	Dir string
	// Port 0 means 8080, or any free port if that is taken.
	Port int
	Once bool
	Out  io.Writer
}

// A stack is the running parts.
type stack struct {
	Options
	URL, PostgresURL, ShopURL, AppAddress     string
	Slack, Postmark, PagerDuty, Webhook       *standin.Server
	ServicePort, ShopPort, ShellPort, AppPort int
	Shell                                     *localssh.Server
	// noShell says why the drill has no sshd.
	noShell error
	front   net.Listener
	appURL  string
	config  *config.Config
	closers []func()
}

// Run starts everything, runs the drill, and unless o.Once stays up until ctx ends.
func Run(ctx context.Context, o Options) error {
	s := &stack{Options: o}
	defer func() {
		for _, closer := range slices.Backward(s.closers) {
			closer()
		}
	}()
	err := s.start(ctx)
	if err == nil {
		err = s.drill(ctx)
	}
	switch {
	case ctx.Err() != nil && o.Once:
		return errors.New("interrupted")
	case ctx.Err() != nil:
		return nil
	case err != nil || o.Once:
		return err
	}
	s.suggest()
	<-ctx.Done()
	return nil
}

func (s *stack) start(ctx context.Context) (err error) {
	for _, step := range []func(context.Context) error{
		s.claimDir, s.listen, s.startStandIns, s.startPostgres, s.makeShop, s.prepareShell, s.startApp,
		s.writeConfig, s.startShell, s.serve, s.startFront,
	} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (s *stack) claimDir(context.Context) (err error) {
	if cache, noCache := os.UserCacheDir(); s.Dir == "" && !s.Once && noCache == nil && os.MkdirAll(cache, 0o700) == nil {
		s.Dir = filepath.Join(cache, "breakglass-dev")
	}
	if s.Dir == "" {
		if s.Dir, err = os.MkdirTemp("", "breakglass-dev-"); err != nil {
			return err
		}
		s.closers = append(s.closers, func() { os.RemoveAll(s.Dir) })
	}
	if existing, err := text.ReadFile(s.configPath()); err == nil && !strings.HasPrefix(existing, firstLine(configText)) {
		return config.Fault(fmt.Errorf("%s is not a config that dev wrote, and dev would overwrite it; pick another --dir", s.configPath()))
	}
	lock, err := disk.Lock(s.Dir)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, func() { lock.Close() })
	return nil
}

func firstLine(s string) string { line, _, _ := strings.Cut(s, "\n"); return line }

func (s *stack) configPath() string { return filepath.Join(s.Dir, config.FileName) }

func (s *stack) listen(context.Context) (err error) {
	if s.front, err = net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", cmp.Or(s.Port, 8080))); err != nil && s.Port == 0 {
		s.front, err = net.Listen("tcp", "127.0.0.1:0")
	}
	if err != nil {
		return fmt.Errorf("%w; pick another --port", err)
	}
	s.closers = append(s.closers, func() { s.front.Close() })
	s.URL = fmt.Sprintf("http://localhost:%d", s.front.Addr().(*net.TCPAddr).Port)
	s.ServicePort, err = child.FreePort()
	return err
}

func (s *stack) startStandIns(context.Context) (err error) {
	for server, start := range map[**standin.Server]func(string) (*standin.Server, error){
		&s.Slack: standin.StartSlack, &s.Postmark: standin.StartPostmark, &s.PagerDuty: standin.StartPagerDuty, &s.Webhook: standin.StartWebhook,
	} {
		if *server, err = start("127.0.0.1:0"); err != nil {
			return err
		}
		s.closers = append(s.closers, (*server).Close)
	}
	return nil
}

func (s *stack) startPostgres(ctx context.Context) error {
	pg, err := localpg.New(ctx)
	if err != nil {
		s.say("Running without the SQL tables and the session list: %s", text.Line(err.Error(), 300))
		return ctx.Err()
	}
	s.PostgresURL, s.closers = pg.URL("postgres"), append(s.closers, pg.Close)
	return nil
}

//go:embed breakglass.toml.tmpl
var configText string

func (s *stack) writeConfig(context.Context) error {
	render := func(w io.Writer) error { return template.Must(template.New("").Parse(configText)).Execute(w, s) }
	err := disk.Write(s.configPath(), 0o600, render)
	if err != nil {
		return err
	}
	if s.config, err = config.LoadFor(s.configPath(), events.Roles(), nil); err != nil {
		return err
	}
	return host.GenerateKeys(s.config, io.Discard)
}

func (s *stack) serviceURL() string { return "http://" + s.config.Server.Listen }

func (s *stack) logPath() string { return filepath.Join(s.Dir, "breakglass.log") }

func (s *stack) serve(ctx context.Context) error {
	log, err := os.Create(s.logPath())
	if err != nil {
		return err
	}
	s.closers = append(s.closers, func() { log.Close() })
	srv, err := server.Listen(s.config, events.Roles(), slog.New(slog.NewTextHandler(log, nil)))
	if err != nil {
		return err
	}
	stop, err := srv.Start(ctx)
	if err == nil {
		s.closers = append(s.closers, stop)
	}
	return err
}

func (s *stack) say(format string, args ...any) { fmt.Fprintf(s.Out, format+"\n", args...) }

func (s *stack) suggest() {
	s.say("\nbreakglass is running. Ctrl-C stops it. Now by hand:\n")
	s.say("  %s/dev/  pick a user, enrol your own passkey, read the alerts, break a channel", s.URL)
	s.say("  %s      the application behind the gate\n", s.appURL)
	s.say("  %s login --server %s", os.Args[0], s.URL)
	if s.ShopURL != "" {
		s.say("  %s connect %s --incident INC-7 --reason 'Order 2 is stuck again, and I will look at it.'", os.Args[0], shopTarget)
	}
	s.say("  %s verify --config %s", os.Args[0], s.configPath())
	s.say("  curl -H 'X-Forwarded-User: %s' -H 'X-Forwarded-Groups: %s' %s/v1/admin/break-glass", admin.Name, admin.Groups, s.URL)
	if s.PostgresURL != "" {
		s.say("  psql '%s' -c 'TABLE rbac_break_glass_sessions' -x", s.PostgresURL)
	}
	s.say("\nThe config is %s, and the service's log %s.", s.configPath(), s.logPath())
}
