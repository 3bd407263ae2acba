// Package pagerduty pages through PagerDuty's Events API v2. What a message is about becomes one incident, which a later message resolves.
package pagerduty

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/alerting/internal/outbound"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
)

// Config is [alerts.pagerduty].
type Config struct {
	RoutingKey string        `toml:"routing_key,required"`
	APIURL     setting.URL   `toml:"api_url" default:"https://events.pagerduty.com"`
	MinOpen    setting.Delay `toml:"min_open" default:"0s"`
}

var routingKey = regexp.MustCompile(`^[A-Za-z0-9]{32}$`)

// Validate is called by the decoder.
func (c *Config) Validate() error {
	var ps setting.Problems
	if !routingKey.MatchString(c.RoutingKey) {
		ps.Add("routing_key", "must be the 32 letters and digits of an Events API v2 integration key, and not a REST API key")
	}
	return ps.Err()
}

// Name implements [alerting.Provider].
func (*Config) Name() string { return "pagerduty" }

// Profile implements [alerting.Profiled].
func (c *Config) Profile() alerting.Profile {
	profile := alerting.Profile{Pages: true, Metered: true}
	if c != nil {
		profile.MinOpen = time.Duration(c.MinOpen)
	}
	return profile
}

// Open implements [alerting.Provider].
func (c *Config) Open() alerting.Channel {
	return &channel{outbound.NewClient(), strings.TrimSuffix(c.APIURL.Base(), "/v2/enqueue") + "/v2/enqueue", c.RoutingKey}
}

type channel struct {
	client   *http.Client
	url, key string
}

type event struct {
	RoutingKey string   `json:"routing_key"`
	Action     string   `json:"event_action"`
	DedupKey   string   `json:"dedup_key"`
	Payload    *payload `json:"payload,omitzero"`
	Links      []link   `json:"links,omitempty"`
}

type payload struct {
	Summary  string  `json:"summary"`
	Source   string  `json:"source"`
	Severity string  `json:"severity"`
	Class    string  `json:"class,omitempty"`
	Details  details `json:"custom_details"`
}

type details struct {
	Facts      []string `json:"facts"`
	Reason     string   `json:"reason_as_typed,omitempty"`
	Reference  string   `json:"reference"`
	Checkpoint string   `json:"log_checkpoint,omitempty"`
}

type link struct {
	Href string `json:"href"`
	Text string `json:"text"`
}

type answer struct {
	Status   string   `json:"status"`
	Message  string   `json:"message"`
	DedupKey string   `json:"dedup_key"`
	Errors   []string `json:"errors"`
}

func (*channel) Threads() bool { return false }

// Send's receipt is PagerDuty's acceptance of our own key. A service that is disabled or in maintenance gives one too.
func (c *channel) Send(ctx context.Context, m alerting.Message) (alerting.Receipt, error) {
	for _, alert := range m.AlsoEnds {
		if err := c.enqueue(ctx, event{Action: "resolve", DedupKey: alert.About}); err != nil {
			return alerting.Receipt{}, err
		}
	}
	e := event{Action: "resolve", DedupKey: cmp.Or(m.About, m.ID, m.Reference)}
	if !m.Ends {
		e.Action, e.Payload = "trigger", describe(m)
		if m.Link != "" {
			e.Links = []link{{m.Link, m.LinkLabel}}
		}
	}
	if err := c.enqueue(ctx, e); err != nil {
		return alerting.Receipt{}, err
	}
	return alerting.Receipt{MessageID: e.DedupKey, OwnID: true}, nil
}

// PagerDuty passes the summary on to chats, which might read a mention or a link in an incident's reference. The details have it as typed.
var noMarkup = strings.NewReplacer("<", "‹", ">", "›", "[", "(", "]", ")")

func describe(m alerting.Message) *payload {
	p := &payload{Summary: noMarkup.Replace(m.Headline), Source: "breakglass", Severity: "critical", Class: m.Type, Details: details{Reason: m.Quote, Reference: m.Reference, Checkpoint: m.Checkpoint}}
	for _, f := range m.Facts {
		p.Details.Facts = append(p.Details.Facts, f.Label+": "+f.Value)
	}
	return p
}

// Check resolves an incident that there never was, which pages nobody. PagerDuty counts it as an event, and accepts
// it even for an integration that has been deleted.
func (c *channel) Check(ctx context.Context) error {
	return c.enqueue(ctx, event{Action: "resolve", DedupKey: "breakglass-check"})
}

func (c *channel) enqueue(ctx context.Context, e event) error {
	e.RoutingKey = c.key
	body, err := json.Marshal(e, jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return err
	}
	reply, content, err := outbound.Call(ctx, c.client, http.MethodPost, c.url, http.Header{"Content-Type": {"application/json"}}, body)
	var a answer
	unread := json.Unmarshal(content, &a)
	said := strings.Join(append([]string{a.Message}, a.Errors...), "; ")
	if unread != nil && !strings.Contains(string(content), "<") { // a bad routing key is refused in plain text
		said = text.Line(string(content), 200)
	}
	switch failure := reply.Failure(err, strings.ReplaceAll(said, c.key, "…")); {
	case failure != nil:
		return failure
	case err != nil || unread != nil:
		return fmt.Errorf("the answer could not be read: %w", cmp.Or(err, unread))
	case a.Status != "success" || a.DedupKey != e.DedupKey:
		return errors.New("the answer had no message id, or a different one than was sent")
	}
	return nil
}
