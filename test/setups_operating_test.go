package test

import (
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

func TestChecksTellTheTruth(t *testing.T) {
	w := start(t, options{Manual: true})
	w.Serve(events.API)
	w.Admin(alice)
	path := harness.File(t, strings.NewReplacer(standin.SlackChannel, "#"+standin.SlackChannelName, `to = [`, `to = ["Lead <Lead@example.com>", `,
		"[server]", fmt.Sprintf("[server]\nkeys_dir = %q", w.KeysDir())).Replace(read(t, w.ConfigFile())))
	doctor := func(flags ...string) harness.Result {
		return run(t, append([]string{"doctor", "--config", path}, flags...)...)
	}
	doctor().Want(t, 0, "its id is "+standin.SlackChannel)

	w.Slack.SetReadOnly(true)
	w.Postmark.Suppress("ops@example.com", "lead@example.com")
	lacks(t, doctor().Want(t, 1, "is read-only", "no recipient is active").Stdout, "would accept")
	w.Slack.SetReadOnly(false)
	w.Postmark.Suppress("lead@example.com")
	for _, result := range []harness.Result{doctor(), doctor("--send")} {
		contains(t, regexp.MustCompile(`warn +postmark .*`).FindString(result.Want(t, 0).Stdout), "suppressed lead@example.com")
	}

	// Only the answer to the mail shows it.
	w.Postmark.Suppress()
	w.Postmark.FailNext(1, standin.Answer(200, `{"ErrorCode":0,"MessageID":"1","Message":"Message OK, but will not deliver to these inactive addresses: ops@example.com."}`))
	contains(t, regexp.MustCompile(`warn +postmark .*`).FindString(doctor("--send").Want(t, 0).Stdout), "suppressed ops@example.com")
}

func TestRecentRefusalCountsAgainstAChannel(t *testing.T) {
	w := start(t, options{Alerts: `check_interval = "100ms"`})
	admin := w.Admin(alice)
	w.AwaitMetrics(w.URL, "notices_owed 0")
	w.Postmark.Fail(standin.Answer(422, `{"ErrorCode":405,"Message":"the month's mails are used up"}`))
	wantProblem(t, errOf(admin.Start(t.Context(), ask)), 503, "alert_not_delivered")
	w.Await(w.Slack, "cannot alert through postmark", "used up")
	w.AwaitMetrics(w.URL, `channel_up{channel="postmark"} 0`)
	w.Host("doctor").Want(t, 1, "has accepted none since", "used up")

	w.Postmark.Fail(nil)
	w.Host("doctor", "--send").Want(t, 0)
	w.Await(w.Slack, "can alert through postmark again")
}

func TestRefusedFollowUpCountsAgainstAChannel(t *testing.T) {
	w := start(t, options{Alerts: `check_interval = "100ms"`})
	admin := w.Admin(alice)
	access := admin.Granted()
	w.Postmark.Fail(standin.Answer(422, `{"ErrorCode":405,"Message":"the month's mails are used up"}`))
	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	w.Await(w.Slack, "cannot alert through postmark", "used up")
	w.Host("doctor").Want(t, 1, "has accepted none since", "used up")
}

// The unit of the first release does not restart after exit code 2, which is also a Go panic's.
func TestCrashIsNotTakenForAFaultInTheConfig(t *testing.T) {
	w := start(t, options{Manual: true})
	service := w.Spawn(events.Gate)
	w.AwaitMetrics(service.URL, `role_up{role="gate"} 1`)
	check(t, service.Cmd.Process.Signal(syscall.SIGQUIT)) // the runtime ends as it does after a panic
	contains(t, fmt.Sprint(service.Cmd.Wait()), "signal: ")
	lacks(t, harness.ProjectFile(t, "deploy/systemd/breakglass.service"), "RestartPreventExitStatus")
}

func TestStandInsServeATrial(t *testing.T) {
	w := start(t, options{Manual: true, Unchecked: true})
	run(t, "stand-ins", "--slack", "0.0.0.0:1", "--postmark", "0.0.0.0:1").Want(t, 1, "--tls-cert")
	cmd, out := harness.Command(t, "stand-ins", "--slack", "127.0.0.1:0", "--postmark", "127.0.0.1:0"), new(harness.Logs)
	cmd.Stdout = out
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	eventually(t, out.Has("[alerts.postmark]"))
	config := regexp.MustCompile(`(?s)\[alerts\.slack\].*(\[auth)`).ReplaceAllString(read(t, w.ConfigFile()), out.String()+"$1")
	w.ServeFile(harness.File(t, strings.Replace(config, "[server]", fmt.Sprintf("[server]\nkeys_dir = %q", w.KeysDir()), 1)))
	p := w.User(alice, "platform-admins")
	p.Key = softkey.New(w.Origin)
	p.Passkey = p.Key
	must(p.Enrol(t.Context(), p.Key, "", w.Invite(alice)))(t)
	eventually(t, out.Has("Session "+p.Granted().SessionID))
}
