package setting

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/breakglass/breakglass/internal/base/text"
)

// A Path starts at the config file's folder if it is relative.
type Path string

// Certificates reads the PEM certificates in the file at p. With no path it returns nil, which means the system's.
func (p Path) Certificates() (*x509.CertPool, error) {
	if p == "" {
		return nil, nil
	}
	content, err := text.ReadFile(string(p))
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(content)) {
		return nil, fmt.Errorf("%s holds no PEM certificate", p)
	}
	return pool, nil
}

// Secret reads the one line in the file at p. It keeps any spaces in that line, and its errors show none of it.
func (p Path) Secret() (string, error) {
	content, err := text.ReadFile(string(p))
	lines := slices.DeleteFunc(strings.Split(content, "\n"), func(line string) bool { return strings.TrimSpace(line) == "" })
	switch {
	case err != nil:
		return "", err
	case len(lines) == 0:
		return "", fmt.Errorf("%s is empty", p)
	case len(lines) > 1 || strings.Contains(lines[0], "\x00"):
		return "", fmt.Errorf("%s must hold one line of text, and nothing else", p)
	}
	return lines[0], nil
}

// AdviseOnAuthority says where to name a private authority, if err is for want of one.
// It goes by the error's words, since some libraries keep nothing else of it.
func AdviseOnAuthority(err error, where string) error {
	if err != nil && strings.Contains(err.Error(), x509.UnknownAuthorityError{}.Error()) {
		return fmt.Errorf("%w; for a private certificate authority, give the path of its certificate in %s", err, where)
	}
	return err
}

// KeyPair reads a PEM certificate and its key, however they were saved.
func KeyPair(certificate, key Path) (tls.Certificate, error) {
	public, badCertificate := text.ReadFile(string(certificate))
	private, badKey := text.ReadFile(string(key))
	if err := errors.Join(badCertificate, badKey); err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair([]byte(public), []byte(private))
}

// Verbatim is a string that keeps the white space around it, as a password must.
type Verbatim string

// parseDuration reads what the command line reads, except a bare number, whose unit would be a guess.
func parseDuration(b []byte) (time.Duration, error) {
	d, err := time.ParseDuration(string(b))
	if err != nil && bytes.ContainsFunc(b, unicode.IsLetter) {
		return text.ParseSpan(string(b))
	}
	return d, err
}

// A Duration is written like "30s", "72h" or "7d".
type Duration time.Duration

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Duration) UnmarshalText(b []byte) error {
	parsed, err := parseDuration(b)
	if err != nil || parsed <= 0 {
		return fmt.Errorf(`must be a duration above zero, like "30s", "15m", "72h" or "7d", not %q`, b)
	}
	*d = Duration(parsed)
	return nil
}

// A Delay is a [Duration] that may also be zero.
type Delay time.Duration

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Delay) UnmarshalText(b []byte) error {
	parsed, err := parseDuration(b)
	if err != nil || parsed < 0 {
		return fmt.Errorf(`must be a duration like "15m", or "0s" for none, not %q`, b)
	}
	*d = Delay(parsed)
	return nil
}

// A Span is a [Duration] of at least a second.
type Span time.Duration

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Span) UnmarshalText(b []byte) error {
	parsed, err := parseDuration(b)
	if err != nil || parsed < time.Second {
		return fmt.Errorf(`must be a duration with its unit, like "400d" or "72h", not %q`, b)
	}
	*s = Span(parsed)
	return nil
}

// A Size is a number of bytes, written like "512MiB" or "10GB".
type Size uint64

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Size) UnmarshalText(b []byte) error {
	n, err := text.ParseSize(string(b))
	*s = Size(n)
	return err
}

// Given is a field with no key, which is true if the file has its section, or with the tag `of:"key"` that key.
type Given bool

// A WordOrNumber is a string that may also be written as a bare whole number.
type WordOrNumber string

// A Name is a group or scope, folded so that letter case does not matter.
type Name string

// UnmarshalText implements [encoding.TextUnmarshaler].
func (n *Name) UnmarshalText(b []byte) error {
	name, err := text.Name(string(b))
	*n = Name(name)
	return err
}

// Names is a list of groups or scopes.
type Names []Name

// Strings returns the names as plain strings.
func (ns Names) Strings() []string {
	out := make([]string, len(ns))
	for i, n := range ns {
		out[i] = string(n)
	}
	return out
}

// A Network is a range of addresses in CIDR form, or a single address.
type Network struct{ netip.Prefix }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (n *Network) UnmarshalText(b []byte) error {
	prefix, err := netip.ParsePrefix(string(b))
	if addr, notAddr := netip.ParseAddr(string(b)); notAddr == nil {
		prefix, err = netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	if err != nil {
		return fmt.Errorf(`must be an address or a range like "10.0.0.0/8", not %q`, b)
	}
	if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
	}
	n.Prefix = prefix.Masked()
	return nil
}

// Networks is a list of ranges.
type Networks []Network

// Contain reports whether addr lies in any of the ranges.
func (ns Networks) Contain(addr netip.Addr) bool {
	return slices.ContainsFunc(ns, func(n Network) bool { return n.Contains(addr) })
}

// Everyone reports whether one of the ranges is the whole internet.
func (ns Networks) Everyone() bool {
	return slices.ContainsFunc(ns, func(n Network) bool { return n.Bits() == 0 })
}

// A URL is an address that secrets may be sent to: https, or http on this machine.
type URL string

// UnmarshalText implements [encoding.TextUnmarshaler].
func (u *URL) UnmarshalText(b []byte) error {
	parsed, err := url.Parse(string(b))
	switch {
	case err != nil || parsed.Hostname() == "" || parsed.Scheme != "https" && parsed.Scheme != "http":
		return errors.New("must be a URL that starts with https://")
	case parsed.Scheme == "http" && !Loopback(parsed.Hostname()):
		return errors.New("must use https; http is only for localhost")
	case parsed.User != nil || parsed.RawQuery != "" || parsed.Fragment != "":
		return errors.New("must have no user name, query or fragment")
	}
	*u = URL(b)
	return nil
}

// Base returns u without a slash at its end.
func (u URL) Base() string { return strings.TrimRight(string(u), "/") }

// Loopback reports whether host is this machine.
func Loopback(host string) bool {
	addr, err := netip.ParseAddr(host)
	host = strings.ToLower(host)
	return host == "localhost" || strings.HasSuffix(host, ".localhost") || err == nil && addr.IsLoopback()
}
