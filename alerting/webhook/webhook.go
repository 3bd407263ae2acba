// Package webhook posts each alert and follow-up as JSON, signed as Standard Webhooks has it.
package webhook

import (
	"cmp"
	"context"
	"encoding/base64"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	standard "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/alerting/internal/outbound"
	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/setting"
)

// Config is [alerts.webhook].
type Config struct {
	URL string `toml:"url,required"`
	// Secret may be several, parted by spaces, while one is being replaced.
	Secret string `toml:"secret,required"`
	Counts bool   `toml:"counts"`
}

// Validate is called by the decoder.
func (c *Config) Validate() error {
	var ps setting.Problems
	address, _, _ := strings.Cut(c.URL, "?") // many receivers have a key of their own there
	if err := new(setting.URL).UnmarshalText([]byte(address)); err != nil {
		ps.Add("url", "%v", err)
	}
	for _, key := range c.keys() {
		if len(key) < 24 || len(key) > 64 {
			ps.Add("secret", `must be "whsec_" and then 24 to 64 bytes in base64, such as from: echo whsec_$(openssl rand -base64 32)`)
		}
	}
	return ps.Err()
}

func (c *Config) keys() (keys [][]byte) {
	for secret := range strings.FieldsSeq(c.Secret) {
		key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, "whsec_"))
		if err != nil {
			key = nil
		}
		keys = append(keys, key)
	}
	return keys
}

// Name implements [alerting.Provider].
func (*Config) Name() string { return "webhook" }

// Profile implements [alerting.Profiled].
func (c *Config) Profile() alerting.Profile {
	return alerting.Profile{Everything: true, Copy: !c.Counts}
}

// Open implements [alerting.Provider].
func (c *Config) Open() alerting.Channel { return &channel{outbound.NewClient(), c.URL, c.keys()} }

type channel struct {
	client *http.Client
	url    string
	keys   [][]byte
}

// body is described in docs/install/channels.md.
type body struct {
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Data      data      `json:"data"`
}

type data struct {
	Actor      string          `json:"actor,omitempty"`
	Headline   string          `json:"headline"`
	Facts      []fact          `json:"facts"`
	QuoteLabel string          `json:"quote_label,omitempty"`
	Quote      string          `json:"quote,omitempty"`
	Link       string          `json:"link,omitempty"`
	Reference  string          `json:"reference"`
	Checkpoint string          `json:"checkpoint,omitempty"`
	Session    *client.Session `json:"session,omitzero"`
	Ask        *client.Ask     `json:"ask,omitzero"`
}

type fact struct {
	Label string `json:"label"`
	Value string `json:"value"`
}

func (*channel) Threads() bool { return false }

var (
	wordStart = regexp.MustCompile(`\B[A-Z]`)
	notInID   = regexp.MustCompile(`\W`)
)

// typeOf writes FallbackSignedIn as fallback.signed_in.
func typeOf(event string) string {
	return strings.Replace(strings.ToLower(wordStart.ReplaceAllString(event, "_$0")), "_", ".", 1)
}

var errGone = &alerting.Failure{
	Reason: "HTTP 410 Gone; its messages are held until the alerter restarts or it accepts a test alert", Permanent: true, Gone: true,
}

// Send's receipt is any 2xx to our own id, which is the same on a retry.
func (c *channel) Send(ctx context.Context, m alerting.Message) (alerting.Receipt, error) {
	b := body{typeOf(m.Type), m.At, data{
		Actor: m.Actor, Headline: m.Headline, QuoteLabel: m.QuoteLabel, Quote: m.Quote, Link: m.Link, Reference: m.Reference, Checkpoint: m.Checkpoint, Session: m.Session, Ask: m.Ask,
	}}
	for _, f := range m.Facts {
		b.Data.Facts = append(b.Data.Facts, fact(f))
	}
	content, err := json.Marshal(b, jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return alerting.Receipt{}, err
	}
	id := notInID.ReplaceAllString(cmp.Or(m.ID, m.Reference), "_")
	signed, err := c.sign(id, content)
	if err != nil {
		return alerting.Receipt{}, err
	}
	reply, _, err := outbound.Call(ctx, c.client, http.MethodPost, c.url, signed, content)
	if reply.Status() == http.StatusGone {
		return alerting.Receipt{}, errGone
	}
	if failure := reply.Failure(err, ""); failure != nil {
		return alerting.Receipt{}, failure
	}
	return alerting.Receipt{MessageID: id, OwnID: true}, nil
}

func (c *channel) sign(id string, content []byte) (http.Header, error) {
	now := time.Now()
	var signatures []string
	for _, key := range c.keys {
		signer, err := standard.NewWebhookRaw(key)
		if err != nil {
			return nil, err
		}
		signature, err := signer.Sign(id, now, content)
		if err != nil {
			return nil, err
		}
		signatures = append(signatures, signature)
	}
	return http.Header{
		"Content-Type": {"application/json"}, "Webhook-Id": {id}, "Webhook-Timestamp": {strconv.FormatInt(now.Unix(), 10)}, "Webhook-Signature": {strings.Join(signatures, " ")},
	}, nil
}

// Check sends a HEAD, which delivers nothing. It shows only that the receiver answers: most refuse that method, in one way or another.
func (c *channel) Check(ctx context.Context) error {
	reply, _, err := outbound.Call(ctx, c.client, http.MethodHead, c.url, nil, nil)
	if status := reply.Status(); (status/100 == 4 && status != http.StatusGone) || status == http.StatusNotImplemented {
		return nil
	}
	return reply.Failure(err, "")
}
