package ssh

import (
	"regexp"
	"slices"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
)

type ptyRequest struct {
	Term                         string
	Columns, Rows, Width, Height uint32
	Modes                        string
}

type windowChange struct{ Columns, Rows, Width, Height uint32 }

type oneText struct{ Text string }

var (
	localeName   = regexp.MustCompile(`^(LANG|LANGUAGE|LC_(ALL|ADDRESS|COLLATE|CTYPE|IDENTIFICATION|MEASUREMENT|MESSAGES|MONETARY|NAME|NUMERIC|PAPER|TELEPHONE|TIME))$`)
	terminalName = regexp.MustCompile(`^[A-Za-z0-9._+-]{0,64}$`)
	gitVersion   = regexp.MustCompile(`^version=[0-9]$`)
	localeValue  = regexp.MustCompile(`^[A-Za-z0-9._@:-]{0,64}$`)
)

// noOps are requests that ask for nothing to be done, and that every server declines. They are no refusals, and get no record.
var noOps = []string{"keepalive@openssh.com", "winadj@putty.projects.tartarus.org", "simple@putty.projects.tartarus.org", "keepalive@libssh2.org", "keepalive@jcraft.com"}

// isHarmless reports whether a variable can be passed on with no record.
func isHarmless(name, value string) bool {
	return (localeName.MatchString(name) && localeValue.MatchString(value)) || (name == "GIT_PROTOCOL" && gitVersion.MatchString(value))
}

// handleRequest answers one request of the client's. An error ends the connection.
func (ch *channel) handleRequest(r *gossh.Request) (granted bool, err error) {
	var (
		pty      ptyRequest
		window   windowChange
		one      oneText
		variable struct{ Name, Value string }
		starts   = r.Type == "shell" || r.Type == "exec" || r.Type == "subsystem"
	)
	switch {
	case slices.Contains(noOps, r.Type) || (ch.work != nil && (starts || r.Type == "pty-req" || r.Type == "env")):
		return false, nil
	case r.Type == "shell":
		return ch.start(&gossh.Request{Type: r.Type}, "")
	case r.Type == "exec" && gossh.Unmarshal(r.Payload, &one) == nil:
		return ch.start(r, one.Text)
	case r.Type == "subsystem" && gossh.Unmarshal(r.Payload, &one) == nil:
		if one.Text == "sftp" && ch.pty == nil {
			return ch.start(r, "")
		}
		ch.refuseRequest("subsystem "+one.Text, "the only subsystem is sftp, with no terminal")
	case r.Type == "pty-req" && gossh.Unmarshal(r.Payload, &pty) == nil && ch.pty == nil && terminalName.MatchString(pty.Term):
		// Only the host's answer says that there is a terminal. Without one, what is sent as keys would be piped input.
		granted, err = ch.forward(ch.connected, r.Type, true, r.Payload)
		if granted {
			ch.pty = &pty
		}
		return granted, err
	case r.Type == "window-change" && gossh.Unmarshal(r.Payload, &window) == nil && ch.pty != nil:
		ch.pty.Columns, ch.pty.Rows = window.Columns, window.Rows
		if screen := ch.screen.Load(); screen != nil {
			screen.Resize(window.Columns, window.Rows)
		}
		return ch.forward(ch.connected, r.Type, r.WantReply, r.Payload)
	case r.Type == "env" && gossh.Unmarshal(r.Payload, &variable) == nil:
		if isHarmless(variable.Name, variable.Value) {
			return ch.forward(ch.connected, r.Type, r.WantReply, r.Payload)
		}
		ch.refuseRequest("env "+variable.Name, text.Line(variable.Name, 64)+" is not passed on: only the locale's variables are")
	case r.Type == "signal" || r.Type == "break" || r.Type == "eow@openssh.com":
		return ch.forward(ch.connected, r.Type, r.WantReply, r.Payload)
	case r.Type == "x11-req" || r.Type == "auth-agent-req@openssh.com":
		ch.refuseRequest(r.Type, noForwarding)
	default:
		ch.refuseRequest(r.Type, "the request "+text.Line(r.Type, 64)+" is not relayed")
	}
	return false, nil
}

// refuseRequest keeps the reason for a terminal. A refusal has no room for one, and a command's output gets nothing added.
func (ch *channel) refuseRequest(what, why string) {
	const maxShown = 8
	if told := ch.refuse(what, why).Error(); len(ch.refused) < maxShown {
		ch.refused = append(ch.refused, told)
	}
}

func (ch *channel) forward(permit *relay.Permit, kind string, wantReply bool, payload []byte) (granted bool, err error) {
	err = ch.upstream.Forward(permit, func(host gossh.Channel) error {
		granted, _ = host.SendRequest(kind, wantReply, payload) // a host that has gone grants nothing
		return nil
	})
	return granted, err
}
