package relay

import (
	"cmp"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
)

// Config is what every [[targets]] has, whatever its kind.
type Config struct {
	Name    setting.Name `toml:"name,required"`
	Kind    setting.Name `toml:"kind,required"`
	Scope   setting.Name `toml:"scope,required"`
	Listen  string       `toml:"listen,required"`
	Address string       `toml:"address"`
	TLSCert setting.Path `toml:"tls_cert"`
	TLSKey  setting.Path `toml:"tls_key"`

	Description   string           `toml:"description"`
	Via           setting.Name     `toml:"via"`
	ProxyProtocol setting.Networks `toml:"proxy_protocol"`
}

// Both stand in command lines that people copy.
var (
	targetName = regexp.MustCompile(`^[a-z0-9][a-z0-9_.-]{0,62}$`)
	hostName   = regexp.MustCompile(`^[A-Za-z0-9:][A-Za-z0-9_.:-]*$`)
)

// Check notes what is wrong with c.
func (c *Config) Check(ps *setting.Problems) {
	if !targetName.MatchString(string(c.Name)) {
		ps.Add("name", "must be up to 63 letters, digits and the characters _ . -")
	}
	if _, ok := splitAddress(c.Listen); !ok {
		ps.Add("listen", `must be a host and port like "127.0.0.1:5433"`)
	}
	if host, ok := splitAddress(c.Address); c.Address != "" && (!ok || !hostName.MatchString(host)) {
		ps.Add("address", `must be a host and port like "glass.example.com:5433"`)
	}
	if (c.TLSCert == "") != (c.TLSKey == "") {
		ps.Add("tls_key", "and tls_cert must be set together")
	}
	if len(c.Description) > 200 || !text.OneLine(c.Description) {
		ps.Add("description", "must be one line of at most 200 bytes")
	}
	ps.Trusted("proxy_protocol", c.ProxyProtocol)
}

func splitAddress(address string) (host string, ok bool) {
	host, port, err := net.SplitHostPort(address)
	n, notNumber := strconv.ParseUint(port, 10, 16)
	return host, err == nil && notNumber == nil && n > 0
}

// OnLoopback reports whether only this machine can reach the listener.
func (c *Config) OnLoopback() bool {
	host, _ := splitAddress(c.Listen)
	return setting.Loopback(host)
}

// OutOfReach reports whether people would be sent to a name at which it does not listen.
func (c *Config) OutOfReach(service setting.URL) bool {
	host, _ := splitAddress(c.PublicAddress(service))
	return c.Address == "" && c.OnLoopback() && host != "" && !setting.Loopback(host)
}

// PublicAddress is what people connect to.
func (c *Config) PublicAddress(service setting.URL) string {
	var host string
	if u, err := url.Parse(string(service)); err == nil {
		host = u.Hostname()
	}
	_, port, _ := net.SplitHostPort(c.Listen) // checked on loading
	return cmp.Or(c.Address, net.JoinHostPort(host, port))
}

// PublicHost is the host in [Config.PublicAddress], as [HostOf] gives it.
func (c *Config) PublicHost(service setting.URL) string { return HostOf(c.PublicAddress(service)) }

// HostOf returns the host in an address that may have a port, in the form in which host names are compared.
func HostOf(address string) string {
	return strings.TrimSuffix(strings.ToLower((&url.URL{Host: address}).Hostname()), ".")
}

// Origin is the address of a target that speaks HTTP. One with no certificate that is known by a name off this machine is behind a proxy with one.
func (c *Config) Origin(service setting.URL) (origin string, behindProxy bool) {
	address := strings.ToLower(c.PublicAddress(service))
	host, _ := splitAddress(address)
	if c.TLSCert == "" && setting.Loopback(host) {
		return "http://" + strings.TrimSuffix(address, ":80"), false
	}
	return "https://" + strings.TrimSuffix(address, ":443"), c.TLSCert == ""
}
