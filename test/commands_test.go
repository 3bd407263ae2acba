package test

import (
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/test/harness"
)

func run(t *testing.T, args ...string) harness.Result {
	t.Helper()
	return harness.Finish(t, harness.Command(t, args...))
}

func read(t testing.TB, path ...string) string {
	t.Helper()
	return string(must(os.ReadFile(filepath.Join(path...)))(t))
}

func TestInitOverwritesNothing(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "new")
	path := filepath.Join(dir, "breakglass.toml")
	run(t, "init", dir).Want(t, 0, "Wrote", "Made keys")
	equal(t, must(os.Stat(filepath.Join(dir, "keys", "api.key")))(t).Mode().Perm(), 0o600)
	edited, trusted := read(t, path)+"# mine\n", read(t, dir, "keys", "trusted.json")
	check(t, os.WriteFile(path, []byte(edited), 0o600))

	run(t, "init", dir).Want(t, 0, "Kept")
	run(t, "keygen", "--config", path).Want(t, 0, "Every role has a key")
	equal(t, read(t, path), edited)
	equal(t, read(t, dir, "keys", "trusted.json"), trusted)
	run(t, "serve", "--config", path).Want(t, 2, "postgres.url", "alerts.slack.token", "SLACK_BOT_TOKEN", "alerts.postmark.token")
}

func TestWrongUsageExits2(t *testing.T) {
	t.Parallel()
	run(t, "version").Want(t, 0, "breakglass")
	run(t, "nonsense").Want(t, 2, "unknown command")
	run(t, "serve", "--nonsense").Want(t, 2, "unknown flag")
	run(t, "serve", "--roles", "api,doorman").Want(t, 2, "doorman")
	run(t, "serve").Want(t, 2, "breakglass init")
	run(t, "invite").Want(t, 2, "--help")
	for _, args := range [][]string{{"show"}, {"show", ""}, {"claim", ".."}, {"revoke", "INC-7", "--reason", "done"}} {
		run(t, args...).Want(t, 2, "breakglass list")
	}
	run(t, "restore", "backup.gz", "--config", harness.File(t, "")).Want(t, 2, "contains no keys")
}

func TestInviteCommand(t *testing.T) {
	w := start(t, options{})
	result := w.Host("invite", "Admin@Example.com").Want(t, 0)
	code := strings.TrimSuffix(result.Stdout, "\n")
	lacks(t, code, " ", "\n")
	contains(t, result.Stderr, w.Origin+"/passkeys#invite="+code)
	must(w.User(alice).Enrol(t.Context(), softkey.New(w.Origin), "", code))(t)
}

func TestDevSurvivesEveryWayOfEnding(t *testing.T) {
	t.Parallel()
	dir, port := t.TempDir(), strconv.Itoa(harness.Port(t))
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGINT} {
		cmd, out := harness.Command(t, "dev", "--dir", dir, "--port", port), new(harness.Logs)
		cmd.Stdout, cmd.Stderr = out, out
		check(t, cmd.Start())
		eventually(t, out.Has("The config is"))
		contains(t, out.String(), "422 invalid", "accepted the alert as", "granted until", "in the Slack thread: Revoked by", "Slack, once it is back: Granted", "503 alert_not_delivered")
		if !regexp.MustCompile(`(?s)denied +drill@example.com +INC-1044.*INC-1043.*revoked +drill@example.com +INC-1042 +reviewer@example.com`).MatchString(out.String()) {
			t.Fatalf("no rows in:\n%s", out)
		}
		run(t, "dev", "--dir", dir).Want(t, 1, "in use")
		asked := must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://127.0.0.1:"+port+"/v1/gate/org", nil))(t)
		asked.Host, asked.Header = "breakglass_gate", harness.Question("") // as the shipped nginx file asks
		answer, err := http.DefaultClient.Do(asked)
		check(t, err)
		answer.Body.Close()
		equal(t, answer.StatusCode, 401)

		check(t, cmd.Process.Signal(signal))
		if err := cmd.Wait(); signal == syscall.SIGINT {
			check(t, err)
		}
		postgres := regexp.MustCompile(`@(127.0.0.1:\d+)/postgres`).FindStringSubmatch(out.String())[1]
		eventually(t, func() error {
			conn, err := net.Dial("tcp", postgres)
			if err == nil {
				conn.Close()
			}
			return errIf(err == nil, "Postgres still listens")
		})
	}
}

func TestDevAsAnOrdinaryUserWithNoHome(t *testing.T) {
	t.Parallel()
	cmd := harness.Command(t, "dev", "--once", "--port", strconv.Itoa(harness.Port(t)))
	cmd.Dir, cmd.Env = "/", []string{"PATH=" + os.Getenv("PATH")}
	if os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	}
	harness.Finish(t, cmd).Want(t, 0, "granted until", "FROM rbac_break_glass_sessions")
}

func TestDevGrantsWithoutPostgres(t *testing.T) {
	t.Parallel()
	cmd := harness.Command(t, "dev", "--once", "--port", strconv.Itoa(harness.Port(t)))
	broken := "#!/bin/sh\nexec " + must(exec.LookPath("false"))(t) + "\n"
	check(t, os.WriteFile(filepath.Join(cmd.Dir, "initdb"), []byte(broken), 0o755))
	cmd.Env = []string{"PATH=" + cmd.Dir}
	harness.Finish(t, cmd).Want(t, 0, "Running without the SQL tables", "granted until")
}

func TestDevKeepsARealConfig(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	run(t, "init", dir).Want(t, 0)
	run(t, "dev", "--once", "--dir", dir).Want(t, 2, "would overwrite")
}
