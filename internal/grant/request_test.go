package grant_test

import (
	"strings"
	"testing"

	"github.com/breakglass/breakglass/internal/grant"
)

func TestJustification(t *testing.T) {
	for reason, ok := range map[string]bool{
		"abcdefghij klmnopqrs":    true,
		"abcdefghij klmnopqr":     false,
		"db-1: OOM; see #42 (p1)": true,
		"数据库已停止需要立即手动恢复服务以免影响客户":                                   true,
		"डेटाबेस बंद है और तुरंत ठीक करना ज़रूरी है":               true,
		"   fix the db\n\n\n\t\t      now   ":                      false,
		"fix the db" + strings.Repeat("\u200b", 30):                false,
		"fix the db" + strings.Repeat("\u3164", 30):                false,
		"fix the db" + strings.Repeat("\u2800 ", 30):               false,
		"fix the db" + strings.Repeat("\u0301", 30):                false,
		"fix the db" + strings.Repeat(".", 30):                     false,
		"fix the db" + strings.Repeat(" .", 30):                    false,
		"fix the db" + strings.Repeat("!?-=…", 30):                 false,
		"fix the db" + strings.Repeat(".\u200b", 30):               false,
		"fix the db " + strings.Repeat("👩‍👩‍👧‍👦", 3):               false,
		strings.Repeat("aAbBcCdD", 5):                              false,
		strings.Repeat("e\u0301abcd", 800):                         true,
		strings.Repeat("e\u0301abcd", 800) + "x":                   false,
		"twenty characters ok" + strings.Repeat(" ", 32<<10) + "x": false,
	} {
		if _, err := grant.Justification(reason); (err == nil) != ok {
			t.Errorf("%.50q: got %v, want ok = %v", reason, err, ok)
		}
	}
	if got, _ := grant.Justification("\uFEFF line one of it\r\nline two\r\n"); got != "line one of it\nline two" {
		t.Errorf("stored as %q", got)
	}
}
