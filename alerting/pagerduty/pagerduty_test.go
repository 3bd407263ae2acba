package pagerduty

import (
	"fmt"
	"testing"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/channeltest"
)

func open(t *testing.T) (*standin.Server, alerting.Channel) {
	provider, err := standin.StartPagerDuty("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(provider.Close)
	return provider, (&Config{RoutingKey: standin.PagerDutyKey, APIURL: setting.URL(provider.URL())}).Open()
}

func TestSendSortsTheAnswers(t *testing.T) {
	provider, channel := open(t)
	channeltest.Sends(t, provider, channel,
		channeltest.Case{Answer: standin.Answer(400, `{"message":"Event object is invalid","errors":["no summary"]}`), Cause: "invalid; no summary", Permanent: true},
		channeltest.Case{Answer: standin.Answer(400, "Invalid routing key "+standin.PagerDutyKey), Cause: "Invalid routing key …", Permanent: true},
		channeltest.Case{Answer: standin.Answer(202, `{"status":"success","dedup_key":"another"}`), Cause: "a different one than was sent"},
	)
}

func TestCheckPagesNobody(t *testing.T) {
	provider, channel := open(t)
	channeltest.Checks(t, provider, channel, channeltest.Case{Answer: standin.Answer(400, "Invalid routing key"), Cause: "Invalid routing key", Permanent: true})
	if got := provider.Incidents(""); len(got) > 0 {
		t.Errorf("got %v", got)
	}
}

func TestOneMatterIsOneIncident(t *testing.T) {
	provider, channel := open(t)
	for _, m := range []alerting.Message{{Headline: "asks", About: "S", ID: "1"}, {Headline: "granted", About: "S", ID: "2"}, {Headline: "revoked", About: "S", ID: "3", Ends: true}} {
		if receipt, err := channel.Send(t.Context(), m); err != nil || receipt != (alerting.Receipt{MessageID: "S", OwnID: true}) {
			t.Fatalf("got %+v, %v", receipt, err)
		}
	}
	if got := fmt.Sprint(provider.Incidents("")); got != "[{S asks true}]" {
		t.Errorf("got %s", got)
	}
}
