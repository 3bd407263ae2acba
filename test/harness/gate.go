package harness

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// Question returns the headers with which a proxy asks about a write.
func Question(token string) http.Header {
	return http.Header{
		client.TokenHeader: {token}, "X-Forwarded-Method": {"POST"}, "X-Forwarded-Host": {"admin.example.com"}, "X-Forwarded-Uri": {"/users/7"},
	}
}

// Use asks the first process's gate about a write in the scope "org".
func (w *World) Use(token string) Reply { return w.Gate("org", Question(token)) }

// Gate asks the first process's gate, with exactly these headers.
func (w *World) Gate(path string, h http.Header) Reply {
	w.T.Helper()
	return Must(Try(http.MethodGet, w.URL+"/v1/gate/"+path, h, ""))(w.T)
}

// Uses returns every use in the log, with its outcome.
func (w *World) Uses() (uses []grant.JudgedUse) {
	st := grant.NewState()
	for _, m := range w.Messages(events.Everything) {
		e, err := w.Keys.Open(m)
		if batch, ok := e.Data.(events.GrantUsed); st.Admit(m, e, err) == nil && ok {
			uses = append(uses, st.Judge(m.Seq, batch)...)
		}
	}
	return uses
}

// AwaitUses returns a session's uses from the API, once there are n.
func (p *Person) AwaitUses(id string, n int) (uses []client.Use) {
	p.w.T.Helper()
	Eventually(p.w.T, func() error {
		list, err := p.Uses(p.w.Context(), id, 1000, "")
		if uses = list.Uses; err == nil && len(uses) != n {
			err = fmt.Errorf("%d uses, want %d", len(uses), n)
		}
		return err
	})
	return uses
}

// Program finds a program that `make test` installs, also where only root's PATH has it.
func Program(t testing.TB, name string) string {
	t.Helper()
	for _, path := range []string{name, "/usr/sbin/" + name, "/opt/homebrew/opt/openldap/libexec/" + name} {
		if found, err := exec.LookPath(path); err == nil {
			return found
		}
	}
	t.Fatalf("%s is not installed; `make test` installs it", name)
	return ""
}

// projectPath returns the absolute path of a file of the project, whichever folder the test runs in.
func projectPath(path string) string {
	_, thisFile, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(thisFile), "..", "..", path)
}

// ProjectFile returns the content of a file of the project.
func ProjectFile(t testing.TB, path string) string {
	return string(Must(os.ReadFile(projectPath(path)))(t))
}
