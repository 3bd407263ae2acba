package config

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/relay"
)

// A Socket is an address to listen on, in a form that is the same however it was written.
type Socket struct {
	// Host is empty for every address of the machine.
	Host string
	Port string
}

// SocketOf takes an address that has been checked.
func SocketOf(address string) Socket {
	host, port, _ := net.SplitHostPort(address)
	switch ip, err := netip.ParseAddr(host); {
	case strings.EqualFold(host, "localhost"):
		host = "127.0.0.1"
	case err == nil && ip.IsUnspecified():
		host = ""
	case err == nil:
		host = ip.Unmap().String()
	}
	return Socket{strings.ToLower(host), strings.TrimLeft(port, "0")}
}

// An occupant is the first key that listens on a socket. For a target, keys has the route keys of all that share it.
type occupant struct {
	Socket
	name   string
	target *Target
	keys   map[string]setting.Name
}

// checkAddresses looks only at the targets that this gate serves, since those of two gates may have the same address.
func (c *Config) checkAddresses(ps *setting.Problems) {
	byPort := map[string][]*occupant{}
	for key, address := range map[string]string{"server.listen": c.Server.Listen, "server.gate_listen": c.Server.GateListen, "server.metrics_listen": c.Server.MetricsListen} {
		socket := SocketOf(address)
		byPort[socket.Port] = append(byPort[socket.Port], &occupant{Socket: socket, name: key})
	}
	for i := range c.Targets {
		t, socket := &c.Targets[i], SocketOf(c.Targets[i].Listen)
		if !c.serves(t) || socket.Port == "" {
			continue
		}
		others := byPort[socket.Port]
		j := slices.IndexFunc(others, func(o *occupant) bool { return o.Host == socket.Host || o.Host == "" || socket.Host == "" })
		if j < 0 {
			byPort[socket.Port] = append(others, &occupant{socket, "target " + string(t.Name), t, map[string]setting.Name{routeKey(t): t.Name}})
		} else if key, problem := others[j].share(t, socket); problem != "" {
			ps.Add(fmt.Sprintf("targets[%d].%s", i, key), "%s", problem)
		}
	}
}

func routeKey(t *Target) string {
	if sharer := kindAs[relay.Sharer](t); sharer != nil {
		return sharer.RouteKey()
	}
	return ""
}

// share adds t to the occupant's socket, or says what is wrong with which of its keys.
func (o *occupant) share(t *Target, socket Socket) (key, problem string) {
	first := o.target
	switch {
	case first == nil:
		return "listen", "is taken by " + o.name
	case socket != o.Socket:
		return "listen", "overlaps that of " + o.name + "; write the same address to share it, or use another port"
	case t.Kind != first.Kind:
		return "listen", fmt.Sprintf("is taken by %s, which is of kind %s; only targets of one kind can share an address", o.name, first.Kind)
	case kindAs[relay.Sharer](t) == nil:
		return "listen", fmt.Sprintf("is taken by %s, and targets of kind %s cannot share an address", o.name, t.Kind)
	case (t.TLSCert == "") != (first.TLSCert == ""):
		return "tls_cert", "must be set for both or neither of this target and " + o.name + ", since they share an address"
	case !isSameSet(t.ProxyProtocol, first.ProxyProtocol):
		return "proxy_protocol", "must be the same as that of " + o.name + ", since they share an address"
	case o.keys[routeKey(t)] != "":
		return "address", fmt.Sprintf("must have a host name of its own, since target %s has the same one and shares its listen address", o.keys[routeKey(t)])
	}
	o.keys[routeKey(t)] = t.Name
	return "", ""
}

func isSameSet(a, b setting.Networks) bool {
	lacksOneOf := func(these, those setting.Networks) bool {
		return slices.ContainsFunc(those, func(n setting.Network) bool { return !slices.Contains(these, n) })
	}
	return !lacksOneOf(a, b) && !lacksOneOf(b, a)
}
