package harness

import (
	"fmt"
	"os"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
)

// AdaptStarter points the config that `init` wrote at the world's port and stand-ins, and makes the replacements. It returns path.
func (w *World) AdaptStarter(path string, replacements ...string) string {
	edited := strings.NewReplacer(append(replacements,
		"[server]\n", fmt.Sprintf("[server]\nlisten = \"127.0.0.1:%d\"\n", w.port),
		"[alerts.slack]\n", fmt.Sprintf("[alerts.slack]\napi_url = %q\n", w.Slack.URL()),
		"[alerts.postmark]\n", fmt.Sprintf("[alerts.postmark]\napi_url = %q\n", w.Postmark.URL()),
		"${DATABASE_URL}", w.options.PostgresURL, "${SLACK_BOT_TOKEN}", standin.SlackToken, "${POSTMARK_SERVER_TOKEN}", standin.PostmarkToken,
		"C0123456789", standin.SlackChannel,
	)...).Replace(string(Must(os.ReadFile(path))(w.T)))
	if strings.Count(edited, "\napi_url = ") != 2 {
		w.T.Fatal("the channels could not be pointed at the stand-ins")
	}
	Check(w.T, os.WriteFile(path, []byte(edited), 0o600))
	return path
}

// ServeFile runs roles, by default all, inside the test from a config that the test has written.
func (w *World) ServeFile(path string, roles ...events.Role) *Process {
	w.T.Helper()
	if roles == nil {
		roles = events.Roles()
	}
	p := &Process{port: w.port, roles: roles}
	p.stop, p.reload = w.serve(path, roles)
	w.procs = append(w.procs, p)
	return p
}
