package application

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/web"
)

// framingHeaders belong to the connection, so the config may not set them.
var framingHeaders = []string{"host", "connection", "content-length", "transfer-encoding", "te", "trailer", "upgrade", "expect", "keep-alive"}

func (c *Config) checkHeaders(ps *setting.Problems) {
	c.ownHeaders = map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(c.Headers)) {
		key, loose := "headers."+text.Line(name, 80), web.LooseHeaderName(name)
		switch value := c.Headers[name]; {
		case !httpguts.ValidHeaderFieldName(name):
			ps.Add(key, "is not a valid header name")
		case slices.Contains(framingHeaders, loose) || slices.Contains(gatesHeaders, loose) || strings.HasPrefix(loose, grantPrefix):
			ps.Add(key, "is set by the gate itself")
		case c.ownHeaders[loose]:
			ps.Add(key, "is given twice")
		case value == "" || !httpguts.ValidHeaderFieldValue(value):
			ps.Add(key, "must be one line of text that is not empty")
		}
		c.ownHeaders[loose] = true
	}
}

func (c *Config) setOwnHeaders(h http.Header) {
	for name, value := range c.Headers {
		h.Set(name, value)
	}
}

// checkEcho refuses the methods by which a server sends a request's headers back.
func (c *Config) checkEcho(r *http.Request) error {
	if method := strings.ToUpper(r.Method); len(c.Headers) > 0 && (method == http.MethodTrace || method == "TRACK") {
		return refusal.New(refusal.Forbidden, "%s is not relayed, since its answer would show the gate's credential", method)
	}
	return nil
}
