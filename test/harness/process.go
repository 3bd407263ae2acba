package harness

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/server"
)

// A Process is some roles, running inside the test or as the real program.
type Process struct {
	URL string
	// Cmd is nil inside the test.
	Cmd *exec.Cmd

	port         int
	roles        []events.Role
	stop, reload func()
	stopped      bool
}

// place gives the world's own port to the first api that asks for it.
func (w *World) place(roles []events.Role) *Process {
	p := &Process{port: w.port, roles: roles}
	taken := slices.ContainsFunc(w.procs, func(other *Process) bool { return other.port == w.port && !other.stopped })
	if taken || !slices.Contains(roles, events.API) {
		p.port = Port(w.T)
	}
	awaitFree(w.T, p.port)
	p.URL, w.procs = fmt.Sprintf("http://127.0.0.1:%d", p.port), append(w.procs, p)
	return p
}

// Serve runs roles inside the test, where the race detector sees them.
func (w *World) Serve(roles ...events.Role) *Process { return w.ServeVia("", roles...) }

// ServeVia is Serve with NATS reached at another address, such as a link that can be cut.
func (w *World) ServeVia(natsURL string, roles ...events.Role) *Process {
	w.T.Helper()
	p := w.place(roles)
	p.stop, p.reload = w.serve(w.writeConfig(p.port, natsURL), roles)
	return p
}

func (w *World) serve(configPath string, roles []events.Role) (stop, reload func()) {
	w.T.Helper()
	cfg := Must(config.LoadFor(configPath, roles, nil))(w.T)
	srv := Must(server.Listen(cfg, roles, slog.New(slog.NewJSONHandler(w.Logs, nil))))(w.T)
	return Must(srv.Start(w.Context()))(w.T), srv.Reload
}

// SetSections replaces [Options.Sections] for the processes that start or reload afterwards.
func (w *World) SetSections(sections string) { w.options.Sections = sections }

// Reload replaces [Options.Sections], has p read its config again, and returns what p logs of that.
func (w *World) Reload(p *Process, sections string) (logged string) {
	w.T.Helper()
	w.SetSections(sections)
	w.writeConfig(p.port, "")
	before := w.Logs.Len()
	p.reload()
	Eventually(w.T, func() error {
		if logged = w.Logs.String()[before:]; !strings.Contains(logged, "reloaded") {
			return errors.New("the process has not logged a reload")
		}
		return nil
	})
	return logged
}

// Spawn runs roles as the real program, and waits until it is ready.
func (w *World) Spawn(roles ...events.Role) *Process { return w.SpawnVia("", roles...) }

// SpawnVia is Spawn with NATS reached at another address.
func (w *World) SpawnVia(natsURL string, roles ...events.Role) *Process {
	w.T.Helper()
	p := w.launch(natsURL, roles)
	Eventually(w.T, p.Ready)
	return p
}

// Launch is Spawn without the wait.
func (w *World) Launch(roles ...events.Role) *Process { return w.launch("", roles) }

func (w *World) launch(natsURL string, roles []events.Role) *Process {
	w.T.Helper()
	p := w.place(roles)
	p.Cmd = exec.Command(w.program(), "serve", "--config", w.writeConfig(p.port, natsURL))
	for _, role := range roles {
		p.Cmd.Args = append(p.Cmd.Args, "--roles", string(role))
	}
	p.Cmd.Stderr = w.Logs
	Check(w.T, p.Cmd.Start())
	p.reload = func() { Check(w.T, p.Cmd.Process.Signal(syscall.SIGHUP)) }
	p.stop = func() {
		_ = p.Cmd.Process.Signal(syscall.SIGKILL) // it may have ended already
		_ = p.Cmd.Wait()
	}
	return p
}

// Kill ends the real program as kill -9 does. Roles inside the test can only be stopped in good order.
func (p *Process) Kill() {
	if !p.stopped && p.stop != nil {
		p.stopped = true
		// A connection that was opened and never used would hold up an orderly stop.
		http.DefaultClient.CloseIdleConnections()
		p.stop()
	}
}

// Ready returns nil if /readyz answers 200.
func (p *Process) Ready() error {
	res, err := http.Get(p.URL + "/readyz")
	if err != nil {
		return err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return errors.New("readyz: " + res.Status)
	}
	return nil
}

// Logs collects what processes write.
type Logs struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *Logs) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(b)
}

func (l *Logs) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.String()
}

// Len returns how many bytes have been written.
func (l *Logs) Len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Len()
}

// Tail returns the last n bytes.
func (l *Logs) Tail(n int) string { s := l.String(); return s[max(0, len(s)-n):] }

// Has returns a condition for [Eventually]: that the text has been written.
func (l *Logs) Has(text string) func() error {
	return func() error {
		if !strings.Contains(l.String(), text) {
			return fmt.Errorf("%q is not in:\n%s", text, l.Tail(4<<10))
		}
		return nil
	}
}

// A Result is how a command ended.
type Result struct {
	Stdout, Stderr string
	Exit           int
}

// Command returns the real program with these arguments, and none of the test's own settings.
func Command(t testing.TB, args ...string) *exec.Cmd { return CommandOf(t, Binary(t), args...) }

func (w *World) program() string { return cmp.Or(w.Program, Binary(w.T)) }

// CommandOf is [Command] for another build of the program.
func CommandOf(t testing.TB, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + cmd.Dir, "TZ=UTC"}
	return cmd
}

// Finish runs cmd to its end.
func Finish(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Host runs a host command with the world's config.
func (w *World) Host(args ...string) Result {
	w.T.Helper()
	return Finish(w.T, CommandOf(w.T, w.program(), append(args, "--config", w.ConfigFile())...))
}

// Want fails the test unless the command exited with this code and printed all the words.
func (r Result) Want(t testing.TB, exit int, words ...string) Result {
	t.Helper()
	missing := slices.DeleteFunc(slices.Clone(words), func(word string) bool { return strings.Contains(r.Stdout+r.Stderr, word) })
	if r.Exit != exit || len(missing) > 0 {
		t.Fatalf("exit %d, want %d; missing %q\nstdout: %s\nstderr: %s", r.Exit, exit, missing, r.Stdout, r.Stderr)
	}
	return r
}
