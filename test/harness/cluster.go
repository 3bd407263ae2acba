package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/breakglass/breakglass/internal/dev/child"
)

// A Cluster is test/kube's API server with the project's own RBAC, and the settings that put it behind a gate as the target "prod".
// It has the pods web-1 and web-2, in the namespace shop.
type Cluster struct {
	t    testing.TB
	Gate *WebTarget
	// URL reaches it directly.
	URL     string
	home    *child.Home
	process *child.Process
}

// kubectl is the machine's if that is 1.30 or later, and is otherwise built.
var kubectl = sync.OnceValues(func() (string, error) {
	if exec.Command(projectPath("scripts/have-kubectl")).Run() == nil {
		return exec.LookPath("kubectl")
	}
	return ownKubectl()
})

// NewCluster starts one.
func NewCluster(t testing.TB) *Cluster {
	program, address := Must(apiServer())(t), fmt.Sprint("127.0.0.1:", Port(t))
	Must(kubectl())(t)
	c := &Cluster{t: t, Gate: NewWebTarget(t, true), URL: "https://" + address, home: Home(t)}
	certificate, key := Certificate(t)
	for name, content := range map[string]string{"tls.crt": certificate, "tls.key": key, "token": "the-gates-own\n", "rbac.yaml": ProjectFile(t, "deploy/kubernetes/breakglass.yaml")} {
		c.Write(name, content)
	}
	c.process = Daemon(t, c.home, address, program, "--listen", address)
	return c
}

// Stop ends its API server.
func (c *Cluster) Stop() { c.process.Stop() }

// Path names a file in its folder, which is also where its containers' commands run.
func (c *Cluster) Path(name string) string { return filepath.Join(c.home.Dir, name) }

// Write replaces a file in its folder.
func (c *Cluster) Write(name, content string) { Must(c.home.WriteFile(name, content))(c.t) }

// Audit returns its audit log.
func (c *Cluster) Audit() string { return string(Must(os.ReadFile(c.Path("audit.log")))(c.t)) }

// Account returns the keys that give the gate its own token.
func (c *Cluster) Account() string {
	return fmt.Sprintf("upstream = %q\ntoken_file = %q\nca_file = %q\n", c.URL, c.Path("token"), c.Path("tls.crt"))
}

// Kubectl returns the real one, in the namespace shop, set to reach the gate and nothing else.
func (c *Cluster) Kubectl(token string, args ...string) *exec.Cmd {
	cmd := CommandOf(c.t, Must(kubectl())(c.t), args...)
	cmd.Env = append(cmd.Env, "HOME="+c.t.TempDir(), "KUBECONFIG="+File(c.t, fmt.Sprintf(`{"current-context": "gate",
		"contexts": [{"name": "gate", "context": {"cluster": "gate", "user": "holder", "namespace": "shop"}}],
		"clusters": [{"name": "gate", "cluster": {"server": %q, "certificate-authority": %q}}],
		"users": [{"name": "holder", "user": {"token": %q}}]}`, c.Gate.URL(), c.Gate.Authority, token)))
	return cmd
}

// WithKubectl returns a PATH on which it is found.
func WithKubectl(t testing.TB) string {
	return "PATH=" + filepath.Dir(Must(kubectl())(t)) + ":" + os.Getenv("PATH")
}

// InTerminal has cmd run in a pseudo-terminal, whose keys are its input.
func InTerminal(t testing.TB, cmd *exec.Cmd) *exec.Cmd {
	// Python comes with Ansible, which the tests need anyway.
	const script = "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(['sh', '-c', 'stty cols 100 rows 30; exec \"$@\"', 'sh'] + sys.argv[1:])))"
	cmd.Path, cmd.Args = Program(t, "python3"), append([]string{"python3", "-c", script}, cmd.Args...)
	return cmd
}
