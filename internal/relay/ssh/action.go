package ssh

import (
	"regexp"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
)

var (
	assignment = regexp.MustCompile(`^[A-Za-z_]\w*=(?:'[^']*'|"[^"\\$` + "`" + `]*"|[\w@%+=:,./-])*\s+`)
	program    = regexp.MustCompile(`^([\w@%+:,./-]{1,256})(?:[\s;&|<>]|$)`)
)

// actionOf gives the log only a command's program, since its arguments may be secrets. It says so if others may follow.
func actionOf(request, command string) relay.Action {
	if request == "shell" {
		return relay.Action{Class: events.ClassShell, Method: events.MethodShell, Write: true}
	}
	rest := strings.TrimSpace(command)
	for given := assignment.FindString(rest); given != ""; given = assignment.FindString(rest) {
		rest = rest[len(given):]
	}
	name := "[a shell expression]"
	if found := program.FindStringSubmatch(rest); found != nil {
		name = found[1]
		if strings.ContainsAny(rest, ";&|\n`") || strings.Contains(rest, "$(") || strings.Contains(rest, "<(") || strings.Contains(rest, ">(") {
			name += " [and more]"
		}
	}
	return relay.Action{Class: events.ClassCommand, Method: events.MethodExec, Path: name, Write: true}
}
