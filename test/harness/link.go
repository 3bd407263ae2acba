package harness

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	toxiproxy "github.com/Shopify/toxiproxy/v2"
	"github.com/rs/zerolog"
)

// A Link is a TCP connection's way to a server, which a test can cut, freeze or slow.
type Link struct {
	t     testing.TB
	proxy *toxiproxy.Proxy
}

// NewLink returns a link to a loopback address.
func NewLink(t testing.TB, to string) *Link {
	server := toxiproxy.NewServer(toxiproxy.NewMetricsContainer(nil), zerolog.Nop())
	proxy := toxiproxy.NewProxy(server, "link", fmt.Sprintf("127.0.0.1:%d", Port(t)), strings.TrimPrefix(to, "nats://"))
	Check(t, proxy.Start())
	t.Cleanup(proxy.Stop)
	return &Link{t, proxy}
}

// Addr returns the link's near end.
func (l *Link) Addr() string { return l.proxy.Listen }

// Cut closes every connection and refuses new ones, until mend is called.
func (l *Link) Cut() (mend func()) {
	l.proxy.Stop()
	return func() { Check(l.t, l.proxy.Start()) }
}

// Freeze keeps the connections open and lets nothing through toward the client. What the client sends still arrives.
func (l *Link) Freeze() (mend func()) { return l.poison("downstream", silence) }

// Mute is [Link.Freeze] the other way round.
func (l *Link) Mute() (mend func()) { return l.poison("upstream", silence) }

const silence = `"type":"timeout","attributes":{"timeout":0}`

// Slow delays every answer by this many milliseconds.
func (l *Link) Slow(ms int) (mend func()) {
	return l.poison("downstream", fmt.Sprintf(`"type":"latency","attributes":{"latency":%d}`, ms))
}

func (l *Link) poison(way, toxic string) (mend func()) {
	Must(l.proxy.Toxics.AddToxicJson(strings.NewReader(fmt.Sprintf(`{"name":%q,"stream":%[1]q,%s}`, way, toxic))))(l.t)
	return func() { Check(l.t, l.proxy.Toxics.RemoveToxic(l.t.Context(), way)) }
}

// CutOnceSent returns the address of a way to a server that fails just as a client has sent these words:
// they arrive, but no answer does, and no new connection works until mend is called.
func CutOnceSent(t testing.TB, to, words string) (address string, mend func()) {
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	t.Cleanup(func() { listener.Close() })
	var isCut, isMended atomic.Bool
	relay := func(client net.Conn) {
		defer client.Close()
		if isCut.Load() && !isMended.Load() {
			return
		}
		server, err := net.Dial("tcp", strings.TrimPrefix(to, "nats://"))
		if err != nil {
			return
		}
		defer server.Close()
		go func() { _, _ = io.Copy(client, server) }() // it ends when either side does
		for buffer := make([]byte, 64<<10); err == nil; {
			var n int
			n, err = client.Read(buffer)
			if bytes.Contains(buffer[:n], []byte(words)) && isCut.CompareAndSwap(false, true) {
				client.Close()
			}
			_, _ = server.Write(buffer[:n]) // the client notices if the server has gone
		}
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relay(client)
		}
	}()
	return listener.Addr().String(), func() { isMended.Store(true) }
}
