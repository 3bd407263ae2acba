package slack

import (
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/channeltest"
)

func open(t *testing.T) (*standin.Server, alerting.Channel) {
	provider, err := standin.StartSlack("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(provider.Close)
	return provider, (&Config{Token: standin.SlackToken, Channel: standin.SlackChannel, APIURL: setting.URL(provider.URL())}).Open()
}

func refusal(code string, permanent bool) channeltest.Case {
	return channeltest.Case{Answer: standin.Answer(200, `{"ok":false,"error":"`+code+`"}`), Cause: code, Permanent: permanent}
}

func TestSendSortsTheAnswers(t *testing.T) {
	provider, channel := open(t)
	channeltest.Sends(t, provider, channel,
		refusal("internal_error", false), refusal("a_code_of_next_year", false),
		refusal("invalid_auth", true), refusal("token_revoked", true), refusal("not_in_channel", true), refusal("is_archived", true),
		channeltest.Case{Answer: standin.Answer(200, `{"ok":false}`), Cause: "no message id"},
	)
}

func TestCheckSortsTheAnswers(t *testing.T) {
	provider, channel := open(t)
	channeltest.Checks(t, provider, channel, refusal("invalid_auth", true),
		channeltest.Case{Answer: standin.Answer(200, `{"ok":true}`), Cause: "did not identify a bot user"},
		channeltest.Case{Answer: standin.Answer(200, `{"ok":true,"user_id":"U1","channel":{"is_member":false}}`), Cause: "invite it", Permanent: true},
		channeltest.Case{Answer: standin.Answer(200, `{"ok":true,"user_id":"U1","channel":{"is_member":true,"is_archived":true}}`), Cause: "archived", Permanent: true},
	)
}

func TestSplit(t *testing.T) {
	for whole, want := range map[string][]string{
		"":                                nil,
		"12345678":                        {"12345678"},
		"123456789":                       {"12345678", "9"},
		"1234567\n9abc":                   {"1234567\n", "9abc"},
		"😀😀😀😀😀":                           {"😀😀😀😀", "😀"},
		"abcdef🇩🇪":                        {"abcdef", "🇩🇪"},
		"z" + strings.Repeat("\u0301", 9): {"z" + strings.Repeat("\u0301", 7), "\u0301\u0301"},
	} {
		if got := split(whole, 8); !slices.Equal(got, want) {
			t.Errorf("%q: got %q, want %q", whole, got, want)
		}
	}
}
