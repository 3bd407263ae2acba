package standin

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"
)

// The Slack stand-in's app-level token, and one of its members.
const (
	SlackAppToken = "xapp-stand-in"
	SlackMember   = "U0OPS000001"
)

// A socket is one of an app's connections in Socket Mode.
type socket struct {
	net.Conn
	writing sync.Mutex
	acks    chan string
}

func (c *socket) send(op ws.OpCode, data []byte) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	return wsutil.WriteServerMessage(c, op, data)
}

func mountSlackButton(s *Server) {
	s.routes.Handle("POST /apps.connections.open", s.checking(func(w http.ResponseWriter, r *http.Request) {
		answer := slackAnswer{URL: "ws" + strings.TrimPrefix(s.URL(), "http") + "/link"}
		if r.Header.Get("Authorization") != "Bearer "+SlackAppToken {
			answer.Error = "invalid_auth"
		}
		answerSlack(w, answer)
	}))
	s.routes.HandleFunc("GET /link", s.link)
	s.routes.HandleFunc("POST /actions/{ts}/{user}", s.takeResponse)
	s.routes.Handle("POST /chat.update", s.checking(func(w http.ResponseWriter, r *http.Request) {
		refused := cmp.Or(slackAuth(r, r.Form), slackChannel(r.Form))
		if refused == "" {
			refused = s.replace(r.Form.Get("ts"), r.Form.Get("blocks"))
		}
		answerSlack(w, slackAnswer{Error: refused, Channel: SlackChannel, TS: r.Form.Get("ts")})
	}))
}

func (s *Server) replace(ts, blocks string) (refused string) {
	shown, refused := readBlocks(blocks)
	s.update(func() {
		i := slices.IndexFunc(s.messages, func(m Message) bool { return m.ID == ts })
		if i < 0 {
			refused = "message_not_found"
		} else if m := &s.messages[i]; refused == "" {
			m.Text, m.Markup, m.Button, m.RevokeAll, m.blocks = shown.Text, shown.Markup, shown.Button, shown.RevokeAll, shown.blocks
		}
	})
	return refused
}

func (s *Server) link(w http.ResponseWriter, r *http.Request) {
	conn, _, _, err := ws.UpgradeHTTP(r, w)
	if err != nil {
		return
	}
	c := &socket{Conn: conn, acks: make(chan string, 16)}
	defer c.Close()
	s.update(func() { s.sockets = append(s.sockets, c) })
	defer s.update(func() { s.sockets = slices.DeleteFunc(s.sockets, func(other *socket) bool { return other == c }) })
	go func() {
		for err := c.send(ws.OpText, []byte(`{"type":"hello","num_connections":1}`)); err == nil; err = c.send(ws.OpPing, nil) {
			time.Sleep(10 * time.Second)
		}
	}()
	for {
		var ack struct {
			ID string `json:"envelope_id"`
		}
		data, err := wsutil.ReadClientText(c)
		if err != nil || json.Unmarshal(data, &ack) != nil {
			return
		}
		c.acks <- ack.ID
	}
}

// Sockets returns how many connections the app has.
func (s *Server) Sockets() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.sockets)
}

// Press has a member press the button in a message, as they last saw it. Like Slack, it picks any connection, and wants an answer within 3 s.
func (s *Server) Press(m Message, user string) error { return s.press(m, user, revokeAction, m.Button) }

// PressRevokeAll is [Server.Press] for the button that revokes all of a person's grants.
func (s *Server) PressRevokeAll(m Message, user string) error {
	return s.press(m, user, revokeAllAction, m.RevokeAll)
}

func (s *Server) press(m Message, user, action, value string) error {
	s.mu.Lock()
	sockets := slices.Clone(s.sockets)
	s.mu.Unlock()
	if value == "" || len(sockets) == 0 {
		return errors.New("the message has no button, or the app is not connected")
	}
	c, id := sockets[rand.N(len(sockets))], fmt.Sprint(rand.Uint64())
	quoted := func(s string) []byte { encoded, _ := json.Marshal(s); return encoded }
	if err := c.send(ws.OpText, fmt.Appendf(nil, `{"envelope_id":%q,"type":"interactive","accepts_response_payload":false,"payload":{"type":"block_actions","user":{"id":%s},
		"actions":[{"type":"button","block_id":"breakglass-revoke","action_id":%q,"value":%s}],"message":{"ts":%q,"text":%s,"blocks":%s},"response_url":%s}}`,
		id, quoted(user), action, quoted(value), m.ID, quoted(m.Headline), m.blocks, quoted(s.URL()+"/actions/"+m.ID+"/"+user))); err != nil {
		return err
	}
	select {
	case <-c.acks:
		return nil
	case <-time.After(3 * time.Second):
		return errors.New("the app did not acknowledge the press")
	}
}

// takeResponse shows an answer in the message's place, in the channel, or to the one who pressed and nobody else.
func (s *Server) takeResponse(w http.ResponseWriter, r *http.Request) {
	var response struct {
		Type     string `json:"response_type"`
		Replaces *bool  `json:"replace_original"`
		Blocks   json.RawMessage
	}
	unread := json.NewDecoder(r.Body).Decode(&response)
	m, refused := readBlocks(string(response.Blocks))
	switch {
	case unread != nil || refused != "":
		http.Error(w, "invalid_blocks", http.StatusBadRequest)
	case response.Replaces == nil || *response.Replaces:
		s.replace(r.PathValue("ts"), string(response.Blocks))
	case response.Type == "in_channel":
		s.keep(m, slackID)
	default:
		m.To = "only " + r.PathValue("user")
		s.keep(m, slackID)
	}
}
