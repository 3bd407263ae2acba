// Package slack posts alerts to a Slack channel with a bot token.
package slack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	api "github.com/slack-go/slack"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/alerting/internal/outbound"
	"github.com/breakglass/breakglass/internal/base/setting"
)

// Config is [alerts.slack].
type Config struct {
	Token   string      `toml:"token,required"`
	Channel string      `toml:"channel,required"`
	APIURL  setting.URL `toml:"api_url" default:"https://slack.com/api/"`
	// AppToken and Revokers turn the Revoke button on. The second is a pointer so that Configs stay comparable.
	AppToken string    `toml:"app_token"`
	Revokers *[]string `toml:"revokers"`
}

var userID = regexp.MustCompile(`^[UW][A-Z0-9]{2,20}$`)

// Validate is called by the decoder.
func (c *Config) Validate() error {
	var ps setting.Problems
	switch {
	case !c.HasButton() && c.AppToken != "":
		ps.Add("revokers", "is required with app_token: the Slack ids of those who may press Revoke")
	case !c.HasButton():
	case slices.ContainsFunc(*c.Revokers, func(id string) bool { return !userID.MatchString(id) }):
		ps.Add("revokers", `must be member ids like "U0123456789", which a Slack profile shows under "Copy member ID"`)
	case !strings.HasPrefix(c.AppToken, "xapp-"):
		ps.Add("app_token", "is required with revokers, and must be an app-level token, which starts with xapp-")
	}
	return ps.Err()
}

// Name implements [alerting.Provider].
func (*Config) Name() string { return "slack" }

// Open implements [alerting.Provider].
func (c *Config) Open() alerting.Channel {
	client := api.New(c.Token, api.OptionAPIURL(c.APIURL.Base()+"/"), api.OptionHTTPClient(outbound.NewClient()))
	return &channel{client: client, id: c.Channel, hasButton: c.HasButton()}
}

type channel struct {
	outbound.Advisor
	client *api.Client
	// id may also be a name, which Slack takes for posting and for nothing else.
	id        string
	hasButton bool
}

func (*channel) Threads() bool { return true }

func (c *channel) Send(ctx context.Context, m alerting.Message) (alerting.Receipt, error) {
	if c.hasButton && m.Amends != nil {
		// An alert that cannot be changed must not keep back its follow-up. A button that stays goes at its next press.
		_ = c.amend(ctx, m.Thread, *m.Amends)
	}
	for _, alert := range m.AlsoEnds {
		if c.hasButton && alert.Thread != "" {
			_ = c.amend(ctx, alert.Thread, alert) // likewise
		}
	}
	receipt, err := c.sendWhole(ctx, m)
	if m.Thread != "" && isThreadClosed(err) {
		standalone := *cmp.Or(m.Standalone, &m)
		standalone.Thread = ""
		return c.sendWhole(ctx, standalone)
	}
	return receipt, err
}

func (c *channel) sendWhole(ctx context.Context, m alerting.Message) (alerting.Receipt, error) {
	if !c.hasButton {
		m.Revokes, m.RevokesAll = "", ""
	}
	parts := split(m.Quote, maxSection)
	if len(parts) > maxParts {
		return c.sendInParts(ctx, m, parts)
	}
	ts, err := c.post(ctx, m, blocks(m, parts))
	if isTooLong(err) && len(parts) > 1 {
		return c.sendInParts(ctx, m, parts)
	}
	return alerting.Receipt{MessageID: ts}, err
}

// isTooLong is needed because Slack also limits the blocks' total size, and does not say to what.
func isTooLong(err error) bool { return isRefusal(err, "msg_blocks_too_long") }

// isThreadClosed reports whether Slack takes no reply in a thread, although it may take a message in the channel.
func isThreadClosed(err error) bool {
	return isRefusal(err, "restricted_action_thread_locked", "restricted_action_non_threadable_channel", "cannot_reply_to_message")
}

func isRefusal(err error, codes ...string) bool {
	refused, ok := errors.AsType[*alerting.Failure](err)
	return ok && slices.Contains(codes, refused.Reason)
}

// amend takes the button off an alert.
func (c *channel) amend(ctx context.Context, ts string, alert alerting.Message) (err error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	id := c.id
	if !channelID.MatchString(id) {
		id, err = c.find(ctx, strings.TrimPrefix(id, "#"))
	}
	update := func(quote []string) error {
		ctx, reply := outbound.Watch(ctx)
		_, _, _, err := c.client.UpdateMessageContext(ctx, id, ts, api.MsgOptionText(alert.Headline, true), api.MsgOptionBlocks(blocks(alert, quote)...))
		return classify(reply, err)
	}
	parts := split(alert.Quote, maxSection)
	if err == nil && len(parts) <= maxParts {
		err = update(parts)
	}
	if (err == nil && len(parts) > maxParts) || (isTooLong(err) && len(parts) > 1) {
		alert.QuoteLabel += continued
		err = update(parts[:1])
	}
	return err
}

const continued = " (continued in the thread)"

// sendInParts goes on in the thread with a quote that is too long for one message. Every part must be accepted.
func (c *channel) sendInParts(ctx context.Context, m alerting.Message, parts []string) (alerting.Receipt, error) {
	m.QuoteLabel += continued
	ts, err := c.postPatiently(ctx, m, blocks(m, parts[:1]))
	if err != nil {
		return alerting.Receipt{}, err
	}
	rest := alerting.Message{Thread: cmp.Or(m.Thread, ts), Headline: "continued"}
	for some := range slices.Chunk(parts[1:], 3) {
		_, err := c.postPatiently(ctx, rest, sections(some))
		if isThreadClosed(err) {
			rest.Thread = ""
			_, err = c.postPatiently(ctx, rest, sections(some))
		}
		if err != nil {
			return alerting.Receipt{}, err
		}
	}
	return alerting.Receipt{MessageID: ts}, nil
}

// postPatiently waits out the rate limit, since starting over would run into it at the same part.
func (c *channel) postPatiently(ctx context.Context, m alerting.Message, blocks []api.Block) (string, error) {
	for {
		ts, err := c.post(ctx, m, blocks)
		limited, ok := errors.AsType[*alerting.Failure](err)
		if !ok || limited.RetryAfter == 0 {
			return ts, err
		}
		select {
		case <-time.After(limited.RetryAfter):
		case <-ctx.Done():
			return "", err
		}
	}
}

func (c *channel) post(ctx context.Context, m alerting.Message, blocks []api.Block) (string, error) {
	options := []api.MsgOption{
		api.MsgOptionText(m.Headline, true), api.MsgOptionDisableMarkdown(), api.MsgOptionBlocks(blocks...),
		api.MsgOptionDisableLinkUnfurl(), api.MsgOptionDisableMediaUnfurl(),
	}
	if m.Thread != "" {
		if options = append(options, api.MsgOptionTS(m.Thread)); m.Resurface {
			options = append(options, api.MsgOptionBroadcast())
		}
	}
	ctx, reply := outbound.Watch(ctx)
	_, ts, err := c.client.PostMessageContext(ctx, c.id, options...)
	if err = classify(reply, err); err == nil && ts == "" {
		err = errors.New("the answer had no message id")
	}
	return ts, err
}

// permanent lists the refusals that no retry will change. An unknown one is retried.
var permanent = []string{
	"invalid_auth", "not_authed", "token_revoked", "token_expired", "account_inactive", "missing_scope", "no_permission",
	"not_allowed_token_type", "channel_not_found", "not_in_channel", "is_archived", "restricted_action",
	"restricted_action_read_only_channel", "restricted_action_thread_only_channel", "team_access_not_granted", "ekm_access_denied", "message_limit_exceeded",
	"invalid_blocks", "invalid_blocks_format", "msg_blocks_too_long", "message_not_found", "cant_update_message", "edit_window_closed", "msg_too_long",
}

func classify(reply *outbound.Reply, err error) error {
	if failure := reply.Failure(err, ""); failure != nil {
		return failure
	}
	if refused, ok := errors.AsType[api.SlackErrorResponse](err); ok {
		return &alerting.Failure{Reason: refused.Err, Permanent: slices.Contains(permanent, refused.Err)}
	}
	if err != nil {
		return fmt.Errorf("the answer could not be read: %w", err)
	}
	return nil
}
