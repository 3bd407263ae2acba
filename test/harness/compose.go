package harness

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	compose "github.com/compose-spec/compose-go/v2/cli"
	"github.com/compose-spec/compose-go/v2/types"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/dev/localpg"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/keys"
)

// A Topology is compose.yaml run as plain processes: its own commands, environment and config files,
// with each container's mounts laid out in a folder, and each address moved to a loopback port.
type Topology struct {
	*World
	Project  *types.Project
	Postgres *localpg.Server
	// Links lead from each role's process, and each NATS node, to each NATS node.
	Links map[string][]*Link
	// Elections is filled only after [Topology.AddLinks].
	Elections Elections

	ports   map[string]int // by "service:port"
	running map[string]*exec.Cmd
}

// NATSNodes and RoleCopies name the services.
var (
	NATSNodes  = []string{"nats-1", "nats-2", "nats-3"}
	RoleCopies = []string{"api-1", "api-2", "alerter-1", "alerter-2", "granter-1", "granter-2", "projector-1", "projector-2", "gate-1", "gate-2"}
)

// LoadCompose reads compose.yaml as Docker would, with this in place of a .env file.
func LoadCompose(t testing.TB, env ...string) *types.Project {
	options := Must(compose.NewProjectOptions([]string{projectPath("compose.yaml")}, compose.WithEnv(env), compose.WithProfiles([]string{"operator"})))(t)
	return Must(options.LoadProject(t.Context()))(t)
}

// NewTopology provisions the secrets and starts Postgres. With ownStandIns, a .env points the alerters at
// stand-ins inside the test, as it would at the real services; otherwise the topology has its own.
func NewTopology(t testing.TB, ownStandIns bool) *Topology {
	Must(natsServer())(t) // built before anything is waiting for it
	w := &World{T: t, Dir: t.TempDir(), Logs: new(Logs), forged: map[events.Subject]bool{}}
	top := &Topology{World: w, Links: map[string][]*Link{}, ports: map[string]int{}, running: map[string]*exec.Cmd{}}
	w.URL, w.Origin = top.At("front", 8080), fmt.Sprintf("http://localhost:%d", top.port("front:8080"))
	w.Slack, w.Postmark = Must(standin.StartSlack("127.0.0.1:0"))(t), Must(standin.StartPostmark("127.0.0.1:0"))(t)
	env := []string{"PUBLIC_URL=" + w.Origin, "SUBNET=127.0.0.0/8", "MAX_REQUESTS_PER_MINUTE=100000"}
	if ownStandIns {
		w.Slack.LiftRateLimit()
		env = append(env, "SLACK_API_URL="+w.Slack.URL(), "POSTMARK_API_URL="+w.Postmark.URL())
	}
	top.Project = LoadCompose(t, env...)
	top.Postgres = Must(localpg.New(t.Context()))(t)
	t.Cleanup(top.close)

	Finish(t, top.Command("provision")).Want(t, 0, "Made the secrets")
	w.Keys = Must(keys.Dir(top.Volume("api-secrets")).Keyring())(t)
	w.signer = func(role events.Role) keys.Dir { return keys.Dir(top.Volume(string(role) + "-secrets")) }
	w.access = top.As("operator")

	db := Connect(t, top.Postgres.URL("postgres"))
	for statement := range strings.Lines(top.Secret("postgres", "roles.sql")) {
		Must(db.Exec(t.Context(), statement))(t)
	}
	top.ports["postgres:5432"], w.options.PostgresURL = int(db.Config().Port), top.Postgres.URL("breakglass")
	return top
}

func (top *Topology) close() {
	top.Leave()
	for name := range top.running {
		top.Kill(name)
	}
	top.Postgres.Close()
	top.Slack.Close()
	top.Postmark.Close()
	if top.T.Failed() {
		top.T.Logf("the services' log:\n%s", top.Logs.Tail(8<<10))
	}
}

// Volume returns the folder that stands for a named volume.
func (top *Topology) Volume(name string) string {
	dir := filepath.Join(top.Dir, "volumes", name)
	Check(top.T, os.MkdirAll(dir, 0o700))
	return dir
}

// Secret returns a file from a part's volume of secrets.
func (top *Topology) Secret(part, name string) string {
	return string(Must(os.ReadFile(filepath.Join(top.Volume(part+"-secrets"), name)))(top.T))
}

// As returns the settings that reach the cluster as one of its users.
func (top *Topology) As(user string) broker.Config {
	var urls []string
	for _, node := range NATSNodes {
		urls = append(urls, fmt.Sprintf("tls://127.0.0.1:%d", top.port(node+":4222")))
	}
	return broker.Config{
		URL: strings.Join(urls, ","), Replicas: 3, User: user, Password: top.Secret(user, "nats-password"),
		TLSCA: setting.Path(filepath.Join(top.Volume(user+"-secrets"), "ca.pem")),
	}
}

func (top *Topology) port(address string) int {
	if top.ports[address] == 0 {
		top.ports[address] = Port(top.T)
	}
	return top.ports[address]
}

// At returns where a service's port has been moved to.
func (top *Topology) At(service string, port int) string {
	return fmt.Sprintf("http://127.0.0.1:%d", top.port(fmt.Sprintf("%s:%d", service, port)))
}

var (
	containerAddress = regexp.MustCompile(`([a-z][a-z0-9-]*|0\.0\.0\.0):\d{4}\b|127\.0\.0\.1:8222`)
	containerPath    = regexp.MustCompile(`^"?/(etc|data|secrets)\b`)
)

// move rewrites the addresses and paths in one of a service's arguments or variables.
func (top *Topology) move(service, root, value string) string {
	if containerPath.MatchString(value) {
		return strings.Replace(value, "/", root+"/", 1)
	}
	return containerAddress.ReplaceAllStringFunc(value, func(address string) string {
		host, port, _ := strings.Cut(address, ":")
		if node := slices.Index(NATSNodes, host); node >= 0 && top.Links[service] != nil {
			return top.Links[service][node].Addr()
		}
		if host == "0.0.0.0" || host == "127.0.0.1" {
			host = service
		} else if _, known := top.Project.Services[host]; !known {
			return address
		}
		return "127.0.0.1:" + strconv.Itoa(top.port(host+":"+port))
	})
}

// Command returns a service's process, with its own command or else with args.
func (top *Topology) Command(name string, args ...string) *exec.Cmd {
	service, root := top.Project.Services[name], filepath.Join(top.Dir, "containers", name)
	for _, mount := range service.Volumes {
		source, target := mount.Source, filepath.Join(root, mount.Target)
		if mount.Type == types.VolumeTypeVolume {
			source = top.Volume(mount.Source)
		}
		if Check(top.T, os.MkdirAll(filepath.Dir(target), 0o700)); os.Symlink(source, target) != nil {
			Must(os.Stat(target))(top.T) // laid out by an earlier start
		}
	}
	if args == nil {
		for _, arg := range slices.Concat(service.Entrypoint[min(1, len(service.Entrypoint)):], service.Command) {
			args = append(args, top.move(name, root, arg))
		}
	}
	var cmd *exec.Cmd
	switch image, _, _ := strings.Cut(service.Image, ":"); image {
	case "nats":
		cmd = exec.Command(Must(natsServer())(top.T), args...)
	case "caddy":
		cmd = exec.Command(Program(top.T, args[0]), args[1:]...)
	default:
		cmd = exec.Command(Binary(top.T), args...)
	}
	cmd.Dir, cmd.Env = filepath.Join(root, service.WorkingDir), []string{"HOME=" + root}
	for _, key := range slices.Sorted(maps.Keys(service.Environment)) {
		value := top.move(name, root, *service.Environment[key])
		if key == "BIND" {
			value = "127.0.0.1"
		} else if strings.HasSuffix(key, "_PORT") {
			value = strconv.Itoa(top.port(name + ":" + value))
		}
		cmd.Env = append(cmd.Env, key+"="+value)
	}
	return cmd
}

// AddSettings gives services a config that ends with these sections, from their next start.
func (top *Topology) AddSettings(sections string, names ...string) {
	for _, name := range names {
		for i, mount := range top.Project.Services[name].Volumes {
			if strings.HasSuffix(mount.Target, ".toml") {
				top.Project.Services[name].Volumes[i].Source = File(top.T, string(Must(os.ReadFile(mount.Source))(top.T))+sections)
			}
		}
	}
}

// Up starts services, and does not wait for them.
func (top *Topology) Up(names ...string) {
	for _, name := range names {
		cmd := top.Command(name)
		cmd.Stdout = prefixed{name, top.Logs}
		if slices.Contains(NATSNodes, name) {
			cmd.Stdout = &electionLog{Elections: &top.Elections, node: name, rest: cmd.Stdout}
		}
		cmd.Stderr = cmd.Stdout
		Check(top.T, cmd.Start())
		top.running[name] = cmd
	}
}

type prefixed struct {
	name string
	logs *Logs
}

func (p prefixed) Write(b []byte) (int, error) {
	_, err := fmt.Fprintf(p.logs, "%s | %s", p.name, b)
	return len(b), err
}

// Healthy waits until each service's health check in compose.yaml passes.
func (top *Topology) Healthy(names ...string) {
	top.T.Helper()
	for _, name := range names {
		Eventually(top.T, func() error { return top.checkHealth(name) })
	}
}

func (top *Topology) checkHealth(name string) error {
	check := top.Project.Services[name].HealthCheck.Test
	if check[1] == "breakglass" {
		output, err := top.Command(name, check[2:]...).CombinedOutput()
		return annotate(err, name+": "+string(output))
	}
	reply, err := Try("GET", top.move(name, "", strings.Replace(check[3], "127.0.0.1", "0.0.0.0", 1)), nil, "")
	return annotate(errors.Join(err, reply.Err()), name)
}

func annotate(err error, with string) error {
	if err != nil {
		return fmt.Errorf("%s: %w", with, err)
	}
	return nil
}

// Signal sends a signal to a running service.
func (top *Topology) Signal(name string, s syscall.Signal) {
	Check(top.T, top.running[name].Process.Signal(s))
}

// Kill ends a service as kill -9 does.
func (top *Topology) Kill(name string) {
	_ = top.running[name].Process.Kill() // it may have ended by itself
	_ = top.running[name].Wait()
	delete(top.running, name)
}

// Stop ends a service in good order.
func (top *Topology) Stop(name string) {
	top.Signal(name, syscall.SIGTERM)
	_ = top.running[name].Wait() // NATS exits with 1 on that signal
	delete(top.running, name)
}

// OnCall returns the emergency account that the topology starts with, with a passkey from the host's invite and a cookie.
func (top *Topology) OnCall() *Person {
	const name = "emergency:on-call"
	p := top.With(name, "X-Emergency-Key", top.Secret("api", "emergency-key"))
	Eventually(top.T, func() error {
		reply := p.Send("POST", "/auth/session", "")
		if cookie, _, _ := strings.Cut(reply.Header.Get("Set-Cookie"), ";"); cookie != "" {
			p.Header = http.Header{"Cookie": {cookie}}
		}
		return reply.Err()
	})
	p.Key = softkey.New(top.Origin)
	p.Passkey = p.Key
	invite := Finish(top.T, top.Command("api-1", "invite", name)).Want(top.T, 0).Stdout
	Must(p.Enrol(top.Context(), p.Key, "laptop", invite))(top.T)
	return p
}

// EmptyNATS removes what the NATS nodes have stored, as on a new machine. They must be stopped.
func (top *Topology) EmptyNATS() {
	for _, node := range NATSNodes {
		Check(top.T, os.RemoveAll(filepath.Join(top.Volume(node), "jetstream")))
	}
}
