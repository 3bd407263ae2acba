package ssh

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
)

const defaultPort = 22

// A Rule is one of a target's hosts: a name, a pattern of names or a range of addresses, with a port.
type Rule struct {
	name    string
	network netip.Prefix
	port    uint16
}

// The last label has a letter first, so that no resolver takes a name for an address, as some do "0x0a.1".
var (
	hostName    = regexp.MustCompile(`^([a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z][a-z0-9_-]{0,62}$`)
	hostPattern = regexp.MustCompile(`^([a-z0-9_*][a-z0-9_*-]{0,62}\.)*[a-z][a-z0-9_*-]{0,62}$`)
)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (r *Rule) UnmarshalText(b []byte) error {
	host, port := text.SplitPort(string(b))
	var network setting.Network
	name, isPort := plainName(host), false
	r.port, isPort = portOf(port)
	switch {
	case !isPort:
	case network.UnmarshalText([]byte(host)) == nil:
		r.network = network.Prefix
		if network.IsSingleIP() {
			r.name = network.Addr().String()
		}
		return nil
	case hostPattern.MatchString(name):
		r.name = name
		return nil
	}
	return errors.New(`must be like "web-1.internal", "*.prod.internal", "10.0.4.0/24" or "legacy.internal:2200"`)
}

// plainName folds only ASCII, so that no other letter becomes one of a listed name's.
func plainName(host string) string {
	return strings.Map(func(r rune) rune {
		if r >= 'A' && r <= 'Z' {
			return r | 0x20
		}
		return r
	}, strings.TrimSuffix(host, "."))
}

func portOf(s string) (uint16, bool) {
	if s == "" {
		return defaultPort, true
	}
	port, err := strconv.ParseUint(s, 10, 16)
	return uint16(port), err == nil && port > 0
}

func (r Rule) String() string {
	return strings.TrimSuffix(cmp.Or(r.name, r.network.String())+"+"+strconv.Itoa(int(r.port)), "+22")
}

func (r Rule) isPattern() bool { return strings.Contains(r.name, "*") }

// lists takes a star for part of one label, but a first label that is all star for any number of them.
func (r Rule) lists(to destination) bool {
	if to.port != r.port {
		return false
	}
	if address, err := netip.ParseAddr(to.host); err == nil || r.network.IsValid() {
		return r.network.Contains(address)
	}
	pattern, labels := strings.Split(r.name, "."), strings.Split(to.host, ".")
	if pattern[0] == "*" && len(labels) > len(pattern) {
		labels = labels[len(labels)-len(pattern):]
	}
	return slices.EqualFunc(pattern, labels, func(p, label string) bool {
		matches, _ := path.Match(p, label) // it has no special character but the star
		return matches
	})
}

// A destination is what a client names in its user: LOGIN@HOST, with any port after a colon or a plus sign.
type destination struct {
	login, host string
	port        uint16
}

func (d destination) address() string { return net.JoinHostPort(d.host, strconv.Itoa(int(d.port))) }

func (d destination) String() string {
	return strings.TrimSuffix(d.login+"@"+d.host+"+"+strconv.Itoa(int(d.port)), "+22")
}

func (c *Config) destinationOf(user string) (to destination, err error) {
	at := strings.LastIndexByte(user, '@')
	host, port := text.SplitPort(user[at+1:])
	var isPort bool
	to.login, to.host = user[:max(at, 0)], plainName(host)
	to.port, isPort = portOf(port)
	address, notAddress := netip.ParseAddr(host)
	if notAddress == nil {
		to.host = address.Unmap().String()
	}
	switch {
	case at < 1 || !isPort || (notAddress != nil && !hostName.MatchString(to.host)):
		return to, refusal.New(refusal.Forbidden, "put the host in the user name, as LOGIN@HOST or LOGIN@HOST+PORT: ssh root@web-1.internal@GATE")
	case !slices.ContainsFunc(c.Hosts, func(r Rule) bool { return r.lists(to) }):
		return to, refusal.New(refusal.Forbidden, "%s, port %d, is not among this target's hosts", text.Line(to.host, 100), to.port)
	case !slices.Contains(c.Logins, to.login):
		return to, refusal.New(refusal.Forbidden, "%q is not among this target's logins, which are %s", text.Line(to.login, 64), strings.Join(c.Logins, ", "))
	}
	return to, nil
}
