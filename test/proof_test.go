package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/forensics/export"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/test/harness"
)

func TestAlertProvesItsOwnSession(t *testing.T) {
	w := start(t, options{})
	admin := w.Admin(alice)
	first := must(admin.Revoke(t.Context(), admin.Granted().SessionID, "done"))(t).SessionID
	sealed, hidden := w.Await(w.Postmark, first, "closing summary"), admin.Granted().SessionID
	contains(t, sealed.Text, w.Keys.Fingerprint())
	requested := w.SeqOf("GrantRequested", hidden)
	var cut strings.Builder
	_, _, err := export.Write(&cut, scan.All(w.Keys, func(yield func(events.Message, error) bool) {
		for _, m := range w.Messages(events.Everything)[:requested-1] {
			yield(m, nil)
		}
	}), w.Signer(events.Projector))
	check(t, err)
	resealed, whole, bundle, other := harness.File(t, cut.String()), harness.File(t, w.Host("export").Want(t, 0).Stdout), t.TempDir(), t.TempDir()
	w.Host("evidence", "--out", bundle).Want(t, 0)
	w.Host("evidence", "--out", other, "--session", first).Want(t, 0)
	for _, channel := range []*standin.Server{w.Slack, w.Postmark} {
		alert := harness.File(t, w.Await(channel, hidden, "asks for").Text)
		w.Host("verify", resealed, "--checkpoint", alert).Want(t, 1, "names session "+hidden)
		w.Host("verify", whole, "--checkpoint", alert).Want(t, 0, "proves that messages 1 to", "protected only by the installation's keys")
		w.Host("verify", bundle, "--checkpoint", alert).Want(t, 0, "proves that messages 1 to", "cannot prove")
		w.Host("verify", other, "--checkpoint", alert).Want(t, 0, hidden+", which is not part of this bundle")
	}

	var rewritten checkpoint.Tree
	check(t, rewritten.Add(1, checkpoint.Leaf(events.Message{})))
	note := must(rewritten.Head().Sign(w.Signer(events.Projector)))(t)
	w.Host("verify", bundle, "--checkpoint", harness.File(t, note)).Want(t, 1, "history has been rewritten")
	absent := strings.ReplaceAll(sealed.Text, first, first[:10]+"0000000000000000")
	w.Host("verify", bundle, "--checkpoint", harness.File(t, absent)).Want(t, 0, "not part of this bundle") // it may have been asked for after the period
	w.Host("evidence", "--out", filepath.Join(other, "longer"), "--until", time.Now().Add(time.Hour).Format(time.RFC3339)).Want(t, 0)
	w.Host("verify", filepath.Join(other, "longer"), "--checkpoint", harness.File(t, absent)).Want(t, 1, "which is not in this log")
}

func TestReportOpensWithTheExceptions(t *testing.T) {
	w := start(t, options{Policy: "allow_self_review = true", Alerts: `require = "any"`, Sections: emergencyAccounts("")})
	ctx, admin, invited := t.Context(), w.User(alice, "platform-admins", "key-admins", "security").Enrolled(), w.User(bob)
	must(invited.Enrol(ctx, softkey.New(w.Origin), "<b>phone</b>", must(admin.Invite(ctx, bob))(t).Invite))(t)
	own := must(admin.Revoke(ctx, admin.Granted().SessionID, "done"))(t).SessionID
	must(admin.Review(ctx, own, "fine by me"))(t)
	must(w.With("", "X-Emergency-Key", rootKey).Me(ctx))(t)
	w.AwaitMetrics(w.URL, "notices_owed 0")
	w.Postmark.FailNext(1, standin.Answer(401, "{}"))
	lone := admin.Granted().SessionID
	w.AwaitMetrics(w.URL, "notices_owed 0")
	w.Main.Kill()
	history, _ := admin.History(events.Now().Add(-2 * time.Minute))
	request := history[0].Data.(events.GrantRequested)
	request.ReviewWithinSeconds = 1
	history[0].Data = request
	for i, role := range []events.Role{events.API, events.Alerter, events.Alerter, events.Granter} {
		w.Forge(role, history[i])
	}
	dir := t.TempDir()
	w.Host("evidence", "--out", dir).Want(t, 0)
	page := read(t, dir, "report.html")

	opening, _, _ := strings.Cut(page, "<h2>Sessions")
	for title, want := range map[string][]string{
		"Not reviewed": {lone, request.StepUp.ID}, "Review overdue": {request.StepUp.ID}, "Reviewed by its own requester or grantee, or by someone who extended it": {own},
		"Granted with fewer receipts than channels": {lone}, "Fallback sign-ins": {fmt.Sprint("seq-", w.SeqOf("FallbackSignedIn"))},
		"Restores from a backup": nil, "Acknowledged damage": nil,
	} {
		row := regexp.MustCompile(`(?s)<th scope="row">` + title + `</th>.*?</tr>`).FindString(opening)
		contains(t, row, fmt.Sprintf(`"count">%d<`, len(want)))
		for _, anchor := range want {
			contains(t, row, `href="#`+anchor+`"`)
			contains(t, page, `id="`+anchor+`"`)
		}
	}
	contains(t, page, "Roles granted:</strong> admin", "1 of 2 channels", "cannot prove that nothing was left out", "&lt;b&gt;phone", "the host&#39;s command line")
	contains(t, regexp.MustCompile(`(?s)Who held a passkey.*?</table>`).FindString(page), "phone&lt;/b&gt;</bdi></td>\n    <td><bdi>"+alice)
	if dir := os.Getenv("SCREENSHOTS"); dir != "" {
		check(t, os.WriteFile(filepath.Join(dir, "report.html"), []byte(page), 0o600))
	}
}
