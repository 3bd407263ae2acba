package postmark

import (
	"strings"
	"testing"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/channeltest"
)

func open(t *testing.T) (*standin.Server, alerting.Channel) {
	provider, err := standin.StartPostmark("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(provider.Close)
	return provider, (&Config{
		Token: standin.PostmarkToken, From: "glass@example.com", To: []string{"Ops <ops@example.com>, b@example.com"}, APIURL: setting.URL(provider.URL()),
	}).Open()
}

func skipping(addresses string) standin.Fault {
	return standin.Answer(200, `{"MessageID":"1","Message":"Message OK, but will not deliver to these inactive addresses: `+addresses+`."}`)
}

func TestSendSortsTheAnswers(t *testing.T) {
	provider, channel := open(t)
	channeltest.Sends(t, provider, channel,
		channeltest.Case{Answer: standin.Answer(200, `{"ErrorCode":100,"Message":"maintenance"}`), Cause: "error 100: maintenance"},
		channeltest.Case{Answer: standin.Answer(401, `{"ErrorCode":10,"Message":"bad token"}`), Cause: "error 10", Permanent: true},
		channeltest.Case{Answer: standin.Answer(200, `{"ErrorCode":406,"Message":"inactive"}`), Cause: "error 406", Permanent: true},
		channeltest.Case{Answer: skipping("Ops@example.com, b@example.com"), Cause: "no recipient", Permanent: true},
	)
}

func TestOneActiveRecipientIsAReceipt(t *testing.T) {
	provider, channel := open(t)
	provider.Fail(skipping("ops@example.com, bob@example.com"))
	if receipt, err := channel.Send(t.Context(), channeltest.Message); err != nil || !strings.Contains(receipt.Detail, "ops@example.com") {
		t.Errorf("got %+v, %v", receipt, err)
	}
}

func TestCheckSortsTheAnswers(t *testing.T) {
	provider, channel := open(t)
	channeltest.Checks(t, provider, channel,
		channeltest.Case{Answer: standin.Answer(401, `{"ErrorCode":10,"Message":"bad token"}`), Cause: "bad token", Permanent: true},
		channeltest.Case{Answer: standin.Answer(200, `{}`), Cause: "did not identify"},
		channeltest.Case{Answer: standin.Answer(200, `{"ID":1,"DeliveryType":"Sandbox"}`), Cause: "sandbox", Permanent: true},
	)
}

func TestOurFactsComeBeforeTheQuote(t *testing.T) {
	got := body(alerting.Message{
		Headline: "Asks", Facts: []alerting.Fact{{Label: "Who", Value: "a"}}, LinkLabel: "Open", Link: "https://x",
		QuoteLabel: "Reason", Quote: "Who: b", Reference: "Session 1",
	})
	if want := "Asks\n\nWho:        a\n\nOpen:\nhttps://x\n\n----- Reason -----\nWho: b\n----- end -----\n\nSession 1\n"; got != want {
		t.Errorf("got %q", got)
	}
}
