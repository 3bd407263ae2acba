package standin

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode/utf16"

	"golang.org/x/time/rate"
)

// The only token and channels that the Slack stand-in knows.
const (
	SlackToken       = "xoxb-stand-in"
	SlackChannel     = "C0STANDIN00"
	SlackChannelName = "ops-alerts"
	// SlackTeamChannel is for a route.
	SlackTeamChannel = "C0TEAM00000"
)

func mountSlack(s *Server) {
	// Slack documents one message a second in a channel, and "short bursts" of no stated length.
	s.pace = rate.NewLimiter(1, 15)
	mountSlackButton(s)
	s.routes.Handle("POST /chat.postMessage", s.sending(s.postMessage))
	s.routes.Handle("POST /auth.test", s.checking(func(w http.ResponseWriter, r *http.Request) {
		answerSlack(w, slackAnswer{Error: slackAuth(r, r.Form), UserID: "U0STANDIN00"})
	}))
	s.routes.Handle("POST /conversations.info", s.checking(func(w http.ResponseWriter, r *http.Request) {
		refused := cmp.Or(slackAuth(r, r.Form), slackChannel(r.Form))
		reply(w, http.StatusOK, conversationAnswer{refused == "", refused, s.conversation()})
	}))
	s.routes.Handle("POST /users.conversations", s.checking(func(w http.ResponseWriter, r *http.Request) {
		// Slack may give a page with fewer than were asked for, and more to come.
		page := conversationsAnswer{Error: slackAuth(r, r.Form), Channels: []conversation{s.conversation()}}
		if r.Form.Get("cursor") == "" {
			page.Channels, page.Metadata.NextCursor = []conversation{{ID: "C0GENERAL00", Name: "general"}}, "more"
		}
		page.OK = page.Error == ""
		reply(w, http.StatusOK, page)
	}))
}

// SetReadOnly has the Slack stand-in's channel take no posts.
func (s *Server) SetReadOnly(readOnly bool) { s.update(func() { s.readOnly = readOnly }) }

func (s *Server) conversation() conversation {
	s.mu.Lock()
	defer s.mu.Unlock()
	return conversation{SlackChannel, SlackChannelName, true, s.readOnly}
}

// Refusals of Slack's that no check can foresee.
const (
	// MessageLimitExceeded is the answer to every post, in a free workspace that has used up its messages.
	MessageLimitExceeded = "message_limit_exceeded"
	// ThreadLocked and NonThreadable are answers to a reply in a thread.
	ThreadLocked  = "restricted_action_thread_locked"
	NonThreadable = "restricted_action_non_threadable_channel"
)

// RefusePosts has the Slack stand-in answer every post with this error. "" mends it.
func (s *Server) RefusePosts(code string) { s.update(func() { s.refusal = code }) }

// RefuseReplies is [Server.RefusePosts] for the posts in a thread.
func (s *Server) RefuseReplies(code string) { s.update(func() { s.threadRefusal = code }) }

func (s *Server) refusalOf(form url.Values) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.readOnly {
		return "restricted_action_read_only_channel"
	}
	if form.Get("thread_ts") != "" {
		return cmp.Or(s.refusal, s.threadRefusal)
	}
	return s.refusal
}

// SetRateLimit has Slack's stand-in take one message a second, after a burst of this many.
func (s *Server) SetRateLimit(burst int) {
	s.pace.SetLimit(1)
	s.pace.SetBurst(burst)
}

// LiftRateLimit lets Slack's or PagerDuty's stand-in take a load that the real service would not.
func (s *Server) LiftRateLimit() { s.pace.SetLimit(rate.Inf) }

type slackAnswer struct {
	OK      bool   `json:"ok"`
	Error   string `json:"error,omitempty"`
	Channel string `json:"channel,omitempty"`
	TS      string `json:"ts,omitempty"`
	URL     string `json:"url,omitempty"`
	UserID  string `json:"user_id,omitempty"`
}

type conversationAnswer struct {
	OK      bool         `json:"ok"`
	Error   string       `json:"error,omitempty"`
	Channel conversation `json:"channel"`
}

type conversation struct {
	ID         string `json:"id"`
	Name       string `json:"name"`
	IsMember   bool   `json:"is_member"`
	IsReadOnly bool   `json:"is_read_only"`
}

type conversationsAnswer struct {
	OK       bool           `json:"ok"`
	Error    string         `json:"error,omitempty"`
	Channels []conversation `json:"channels"`
	Metadata struct {
		NextCursor string `json:"next_cursor"`
	} `json:"response_metadata"`
}

// answerSlack gives refusals with HTTP 200, as Slack does.
func answerSlack(w http.ResponseWriter, a slackAnswer) {
	if a.OK = a.Error == ""; !a.OK {
		a = slackAnswer{Error: a.Error}
	}
	reply(w, http.StatusOK, a)
}

func slackAuth(r *http.Request, form url.Values) string {
	if form.Get("token") != SlackToken && r.Header.Get("Authorization") != "Bearer "+SlackToken {
		return "invalid_auth"
	}
	return ""
}

func slackChannel(form url.Values) string {
	if id := form.Get("channel"); id != SlackChannel && id != SlackTeamChannel {
		return "channel_not_found"
	}
	return ""
}

func (s *Server) postMessage(w http.ResponseWriter, r *http.Request, body []byte) {
	form, _ := url.ParseQuery(string(body)) // an unreadable form has no token
	m, invalid := readBlocks(form.Get("blocks"))
	if strings.TrimPrefix(form.Get("channel"), "#") == SlackChannelName { // only here does Slack take a name
		form.Set("channel", SlackChannel)
	}
	if refused := cmp.Or(slackAuth(r, form), slackChannel(form), s.refusalOf(form), invalid); refused != "" {
		answerSlack(w, slackAnswer{Error: refused})
		return
	}
	if !s.pace.Allow() {
		w.Header().Set("Retry-After", "1")
		reply(w, http.StatusTooManyRequests, slackAnswer{Error: "ratelimited"})
		return
	}
	m.Thread = form.Get("thread_ts")
	m.Markup += form.Get("text")
	if form.Get("channel") != SlackChannel {
		m.To = form.Get("channel")
	}
	m = s.keep(m, slackID)
	answerSlack(w, slackAnswer{Channel: form.Get("channel"), TS: m.ID})
}

func slackID(at time.Time, n int) string { return fmt.Sprintf("%d.%06d", at.Unix(), n) }

type block struct {
	Type   string       `json:"type"`
	Text   *textObject  `json:"text"`
	Fields []textObject `json:"fields"`
	// Elements are text in a context, and buttons among actions.
	Elements json.RawMessage `json:"elements"`
	ID       string          `json:"block_id"`
}

type button struct {
	Action  string `json:"action_id"`
	Value   string
	Confirm *struct{ Title, Text textObject }
}

// The actions of the two buttons.
const revokeAction, revokeAllAction = "breakglass-revoke", "breakglass-revoke-all"

// takeButtons reports whether Slack would take them.
func (m *Message) takeButtons(elements json.RawMessage) bool {
	var buttons []button
	if json.Unmarshal(elements, &buttons) != nil {
		return false
	}
	values := map[string]string{}
	for _, b := range buttons {
		if b.Confirm == nil || len(b.Confirm.Title.Text) > 100 || len(b.Confirm.Text.Text) > 300 || values[b.Action] != "" {
			return false
		}
		values[b.Action] = b.Value
	}
	m.Button, m.RevokeAll = values[revokeAction], values[revokeAllAction]
	return len(buttons) > 0
}

type textObject struct {
	Type string `json:"type"`
	Text string `json:"text"`
}

// readBlocks returns what the blocks show, or Slack's code for what is wrong with them.
func readBlocks(raw string) (m Message, refused string) {
	// Slack documents no limit on the total; callers report refusals from about this size.
	const maxTotal = 13_000
	var blocks []block
	if json.Unmarshal([]byte(raw), &blocks) != nil || len(blocks) == 0 || len(blocks) > 50 {
		return m, "invalid_blocks"
	}
	total := 0
	add := func(t textObject, limit int, end string) {
		length := len(utf16.Encode([]rune(t.Text)))
		if total += length; length == 0 || length > limit {
			refused = "invalid_blocks"
		}
		if m.Text += t.Text + end; t.Type != "plain_text" {
			m.Markup += t.Text + "\n"
		}
	}
	ids := map[string]bool{}
	for i, b := range blocks {
		var elements []textObject
		if b.Type == "context" {
			_ = json.Unmarshal(b.Elements, &elements) // with none it shows nothing
		}
		repeated := b.ID != "" && ids[b.ID]
		ids[b.ID] = true
		switch {
		case b.Type == "actions" && m.takeButtons(b.Elements):
		case b.Type == "actions" || repeated || len(b.Fields) > 10 || len(elements) > 10 || b.Type == "header" && (b.Text == nil || b.Text.Type != "plain_text"):
			return m, "invalid_blocks"
		case b.Type == "header":
			add(*b.Text, 150, "\n")
		case b.Text != nil && b.Text.Type == "plain_text" && b.ID == "" && (i > 0 || blocks[len(blocks)-1].Type != "context"):
			add(*b.Text, 3000, "") // the parts of one quote run on
		case b.Text != nil:
			add(*b.Text, 3000, "\n")
		case b.Type == "divider":
			m.Text += "\n"
		}
		for _, t := range append(b.Fields, elements...) {
			add(t, 2000, "\n")
		}
	}
	if total > maxTotal {
		refused = cmp.Or(refused, "msg_blocks_too_long")
	}
	m.blocks = raw
	m.Headline, _, _ = strings.Cut(m.Text, "\n")
	return m, refused
}
