package slack

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	api "github.com/slack-go/slack"
	"github.com/slack-go/slack/socketmode"

	"github.com/breakglass/breakglass/alerting/internal/outbound"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/base/web"
)

// An Outcome is what came of a press.
type Outcome struct {
	// Words are shown in the message. They may hold users' text.
	Words string
	// Ended means that the log has the session's end, and Already that it had before this press.
	Ended, Already bool
}

// A Button answers presses of Revoke. It reaches Slack by Socket Mode, with the app's token alone, so it cannot post or delete.
type Button struct {
	Config *Config
	// Revoke ends a session for the Slack user with this id, who is among the revokers.
	Revoke func(ctx context.Context, user, session string) Outcome
	// RevokeAll ends every live session of that session's grantee. If it is nil, presses of that button are ignored.
	RevokeAll func(ctx context.Context, user, session string) Outcome
	// Connected is told whenever that changes.
	Connected func(bool)
	Logger    *slog.Logger
}

// HasButton reports whether alerts carry one. It reads no secret.
func (c *Config) HasButton() bool { return c.Revokers != nil && len(*c.Revokers) > 0 }

func (c *Config) appClient() *api.Client {
	return api.New("", api.OptionAppLevelToken(c.AppToken), api.OptionAPIURL(c.APIURL.Base()+"/"), api.OptionHTTPClient(outbound.NewClient()))
}

// CheckButton finds out whether Slack would let a [Button] connect.
func (c *Config) CheckButton(ctx context.Context) error {
	ctx, reply := outbound.Watch(ctx)
	_, address, err := c.appClient().StartSocketModeContext(ctx)
	if err = classify(reply, err); err == nil && address == "" {
		err = errors.New("the answer had no address to connect to")
	}
	return err
}

// Listen answers presses until ctx ends. Slack gives each to any one of the connections, so every copy may listen.
func (b Button) Listen(ctx context.Context) {
	var answering sync.WaitGroup
	defer answering.Wait()
	answers, reported := outbound.NewClient(), false
	for pause := time.Duration(0); wait.For(ctx, pause); {
		connected, err := b.connect(ctx, func(p press) {
			answering.Go(func() { b.answer(context.WithoutCancel(ctx), answers, p) })
		})
		b.Connected(false)
		pause = min(2*pause+250*time.Millisecond, 15*time.Second)
		if connected {
			pause, reported = 250*time.Millisecond, false
		}
		if limited, ok := errors.AsType[*api.RateLimitedError](err); ok {
			pause = max(pause, min(limited.RetryAfter, time.Minute))
		}
		if !reported && ctx.Err() == nil {
			reported = true
			b.Logger.Warn("Slack cannot be reached, so its Revoke button does nothing here", "error", err)
		}
	}
}

// connect gives up at the first failure to connect, since the library would wait for up to five minutes.
func (b Button) connect(ctx context.Context, pressed func(press)) (connected bool, err error) {
	ctx, stop := context.WithCancelCause(ctx)
	socket, ended := socketmode.New(b.Config.appClient()), make(chan struct{})
	go func() {
		defer close(ended)
		stop(socket.RunContext(ctx))
	}()
	for {
		select {
		case <-ended:
			return connected, context.Cause(ctx)
		case e := <-socket.Events:
			switch e.Type {
			case socketmode.EventTypeHello:
				connected = true
				b.Connected(true)
			case socketmode.EventTypeConnecting:
				b.Connected(false)
			case socketmode.EventTypeConnectionError:
				stop(e.Data.(*api.ConnectionErrorEvent).ErrorObj)
			case socketmode.EventTypeInteractive:
				_ = socket.AckCtx(ctx, e.Request.EnvelopeID, nil) // Slack wants it within 3 s; without it the press still counts
				var p press
				if json.Unmarshal(e.Request.Payload, &p) == nil && len(p.Actions) == 1 && b.knows(p.Actions[0].ID) {
					pressed(p)
				}
			}
		}
	}
}

func (b Button) knows(action string) bool {
	return action == buttonID || (action == revokeAllID && b.RevokeAll != nil)
}

type press struct {
	User struct {
		ID string `json:"id"`
	} `json:"user"`
	Actions []struct {
		ID      string `json:"action_id"`
		Session string `json:"value"`
	} `json:"actions"`
	// Message is the alert as it stands. Its blocks go back as they came.
	Message struct {
		Text   string            `json:"text"`
		Blocks []json.RawMessage `json:"blocks"`
	} `json:"message"`
	ResponseURL string `json:"response_url"`
}

type response struct {
	Type     string            `json:"response_type,omitempty"`
	Replaces bool              `json:"replace_original"`
	Text     string            `json:"text"`
	Blocks   []json.RawMessage `json:"blocks"`
}

func (b Button) answer(ctx context.Context, client *http.Client, p press) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	respond := func(r response) {
		if err := b.respond(ctx, client, p.ResponseURL, r); err != nil {
			b.Logger.Warn("a press of Slack's Revoke button could not be answered", "error", err)
		}
	}
	if !slices.Contains(*b.Config.Revokers, p.User.ID) {
		b.Logger.Warn("someone who is not in alerts.slack.revokers pressed Revoke", "user", text.Line(p.User.ID, 40))
		respond(privately(fmt.Sprintf("Nothing was revoked: your Slack id, %s, is not in alerts.slack.revokers. Use the alert's link, and revoke it there.", text.Line(p.User.ID, 40))))
		return
	}
	if p.Actions[0].ID == revokeAllID { // each alert is amended by the alerter
		respond(publicly("Someone pressed Revoke all.", b.RevokeAll(ctx, p.User.ID, p.Actions[0].Session).Words))
		return
	}
	outcome := b.Revoke(ctx, p.User.ID, p.Actions[0].Session)
	if !outcome.Ended { // apart from the alert, which may by now show a revoke by another way
		respond(publicly("Nothing was revoked.", outcome.Words))
		return
	}
	if outcome.Already {
		respond(privately("There was nothing to revoke. " + outcome.Words))
	}
	respond(p.showing(outcome.Words))
}

func raw(b api.Block) json.RawMessage {
	encoded, _ := json.Marshal(b) // it is plain
	return encoded
}

func publicly(summary, words string) response {
	return response{Type: "in_channel", Text: summary, Blocks: []json.RawMessage{raw(section(text.Line(words, 1000)))}}
}

func privately(words string) response {
	return response{Type: "ephemeral", Text: "Nothing was revoked.", Blocks: []json.RawMessage{raw(section(words))}}
}

// showing returns the alert with its session's end in place of the button.
func (p press) showing(end string) response {
	blocks := slices.DeleteFunc(p.Message.Blocks, func(block json.RawMessage) bool {
		var b struct {
			ID string `json:"block_id"`
		}
		return json.Unmarshal(block, &b) == nil && (b.ID == standingID || b.ID == buttonID)
	})
	return response{Replaces: true, Text: p.Message.Text, Blocks: slices.Insert(blocks, min(1, len(blocks)), raw(standing(end)))}
}

func (b Button) respond(ctx context.Context, client *http.Client, address string, r response) error {
	own, _ := url.Parse(string(b.Config.APIURL)) // checked on loading
	if to, err := url.Parse(address); err != nil || to.Scheme != own.Scheme || !web.Under(to.Hostname(), own.Hostname()) {
		return errors.New("its response_url is not Slack's")
	}
	body, _ := json.Marshal(r) // it is plain, or was JSON
	reply, _, err := outbound.Call(ctx, client, http.MethodPost, address, http.Header{"Content-Type": {"application/json"}}, body)
	return reply.Failure(err, "")
}
