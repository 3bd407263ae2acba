package alerter

import (
	"strings"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view/confighistory"
)

func TestRouteTellsOnlyThoseWhoLoseAlerts(t *testing.T) {
	now := grant.Settings{}
	now.Add(confighistory.MailKey, true, "ops@example.com")
	change := events.ConfigChange{Key: "alerts.routes[pay].mail_to", Removed: []string{"ops@example.com", "team@example.com"}, List: true}
	if got := recipientsRemovedBy(change, grant.Notice{}, now); len(got) != 1 || got[0].name != "team@example.com for the scope pay" {
		t.Errorf("got %+v", got)
	}
}

func TestChangeThatIsCutSaysSo(t *testing.T) {
	got := firstSentences([]string{strings.Repeat("a", maxConfigSentence), strings.Repeat("a", maxConfigSentence+1)})
	if strings.Contains(got[0], "NOT shown") || !strings.Contains(got[1], "NOT shown") {
		t.Errorf("got %q", got)
	}
}
