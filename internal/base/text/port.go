package text

import (
	"net"
	"strings"
)

// SplitPort reads HOST, HOST:PORT or HOST+PORT. An IPv6 address needs brackets only before a colon and a port.
// The plus sign is for scp and rsync, in which a colon starts the path.
func SplitPort(s string) (host, port string) {
	if host, port, err := net.SplitHostPort(s); err == nil {
		return host, port
	}
	host, port, _ = strings.Cut(s, "+")
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	return host, port
}
