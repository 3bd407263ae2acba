package kubernetes

import (
	"errors"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/terminal"
	"github.com/breakglass/breakglass/internal/relay/proxy"
	"github.com/breakglass/breakglass/internal/relay/shell"
)

// The versions of the protocol that the gate can read. kubectl offers only the newer.
const protocolV5, protocolV4 = "v5.channel.k8s.io", "v4.channel.k8s.io"

func (c *call) streamProtocols() []string {
	if c.Upgrade() != proxy.WebSocket {
		return nil
	}
	return slices.DeleteFunc(proxy.Subprotocols(c.R.Header), func(p string) bool { return p != protocolV5 && p != protocolV4 })
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// commandLine writes the arguments as a shell would take them.
func (r request) commandLine() string {
	if r.subresource == "attach" {
		return "[attached to the container's own process]"
	}
	words := slices.Clone(r.query["command"])
	for i, word := range words {
		if !plainWord.MatchString(word) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(words, " ")
}

// A declined is the cluster's answer to an upgrade that it does not make.
type declined struct {
	code int
	body []byte
}

var errDeclined = errors.New("the cluster declined the upgrade")

// runInContainer records an exec or attach, and only then asks the cluster for it.
func (c *call) runInContainer() error {
	s := &stream{call: c}
	if err := s.authorize(); err != nil {
		return err
	}
	var refused *declined
	route := c.route()
	route.ServeSocket = s.serveSocket
	route.Rewrite = func(h http.Header) {
		c.impersonate(h)
		proxy.SetSubprotocols(h, c.streamProtocols())
	}
	route.Inspect = func(res *http.Response) error {
		switch err := c.inspect(res); {
		case err != nil:
			return err
		case res.StatusCode == http.StatusSwitchingProtocols && !slices.Contains(c.streamProtocols(), res.Header.Get("Sec-Websocket-Protocol")):
			return refusal.New(refusal.BadGateway, "the cluster chose a protocol that the gate cannot record")
		case res.StatusCode != http.StatusSwitchingProtocols && c.fallsBack():
			body, _ := io.ReadAll(io.LimitReader(res.Body, 64<<10)) // as much as there is
			refused = &declined{res.StatusCode, body}
			return errDeclined
		}
		return nil
	}
	err := c.Forward(s.process.Permit(), route)
	if refused == nil {
		return err
	}
	c.SetResult(proxy.Answered(refused.code))
	c.refuseBySocket(refused.status())
	return nil
}

// fallsBack reports whether the client is a kubectl that, told of a failed upgrade, would try SPDY and show only our refusal of that.
func (c *call) fallsBack() bool {
	return c.runsInContainer() && slices.Equal(c.streamProtocols(), []string{protocolV5})
}

func (c *call) refuseBySocket(status []byte) {
	c.AnswerBySocket(protocolV5, append([]byte{statusChannel}, status...))
}

func (d declined) status() []byte {
	var said status
	if json.Unmarshal(d.body, &said) == nil && said.Kind == "Status" && said.Status == "Failure" {
		return d.body
	}
	words := "the cluster answered " + strconv.Itoa(d.code) + " to a WebSocket, which a recorded exec needs. That requires Kubernetes 1.30 or later, and a load balancer that passes it"
	return failure(http.StatusBadGateway, strings.TrimSuffix(words+": "+strings.TrimSpace(string(d.body)), ": ")).encode()
}

// processClass takes input for keystrokes only where a terminal's output is shown too.
// Otherwise it is piped input, which is recorded.
func (r request) processClass() events.Class {
	if r.flag("tty") && r.flag("stdout") {
		return events.ClassShell
	}
	return events.ClassCommand
}

// authorize sets the stream's process, if the log allows it.
func (s *stream) authorize() error {
	title := s.object() + " in " + s.namespace
	if container := s.query.Get("container"); container != "" {
		title += ", container " + container
	}
	if s.Action.Class == events.ClassShell {
		screen, err := shell.StartTerminal(s.Conn, s.Action, terminal.Header{Title: title, Command: s.commandLine(), Env: terminal.Env{Term: "xterm"}})
		if err != nil {
			return err
		}
		s.terminal, s.process, s.Finish, s.Action.RequestID = screen, screen, screen.Finish, screen.ID()
		s.Conn.OnLogWait = func() { screen.Tell(shell.LogWaitWarning) }
		return nil
	}
	command, err := shell.StartCommand(s.Conn, s.Action, s.commandLine()+"  # "+title)
	if err != nil {
		return err
	}
	s.process, s.Finish, s.Action.RequestID = command, command.Finish, command.ID()
	return nil
}
