package gate

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
)

func TestReadOrWrite(t *testing.T) {
	const method = "X-Forwarded-Method"
	for _, c := range []struct {
		header http.Header
		read   bool
	}{
		{http.Header{method: {"GET"}}, true},
		{http.Header{method: {"HEAD"}}, true},
		{http.Header{method: {"OPTIONS"}}, true},
		{http.Header{method: {"GET"}, "X-Forwarded-Uri": {"/_method?payment_method=card"}}, true},
		{http.Header{method: {"GET"}, "X-Forwarded-Upgrade": {""}}, true},
		{http.Header{"X-Original-Method": {"GET"}, "X-Original-Url": {"https://app/a?b=1"}}, true},
		{http.Header{"X-Original-Method": {"GET"}, "X-Original-Url": {"https://app/?_method=DELETE"}}, false},
		{http.Header{"X-Original-Method": {"GET"}, "X-Original-Url": {"https://app?_method=DELETE"}}, false},
		{http.Header{"X-Original-Method": {"DELETE"}, method: {"GET"}}, false},
		{http.Header{method: {"GET"}, "Upgrade": {"WebSocket"}}, false},
		{http.Header{method: {"GET"}, "Sec-Websocket-Key": {"x"}}, false},
		{http.Header{method: {"GET"}, "Http2-Settings": {""}}, false},
		{http.Header{method: {"CONNECT"}}, false},
		{http.Header{}, false},
		{http.Header{method: {"POST"}}, false},
		{http.Header{method: {"get"}}, false},
		{http.Header{method: {"GET", "DELETE"}}, false},
		{http.Header{method: {"GET"}, "X-Http-Method-Override": {"DELETE"}}, false},
		{http.Header{method: {"GET"}, "X-Http-Method": {"DELETE"}}, false},
		{http.Header{method: {"GET"}, "X_method_override": {"DELETE"}}, false},
		{http.Header{method: {"GET"}, "X-Forwarded-Uri": {"/?%5Fmethod=DELETE"}}, false},
		{http.Header{method: {"GET"}, "X-Forwarded-Uri": {"/?a=1;_method=DELETE"}}, false},
		{http.Header{method: {"GET"}, "X-Forwarded-Uri": {"/?_method=DELETE" + strings.Repeat("&", 10001)}}, false},
		{http.Header{method: {"GET"}, "X-Forwarded-Uri": {"/?_method=%zz"}}, false},
		{http.Header{method: {"GET"}, "X-Forwarded-Uri": {"/?+.METHOD[]=DELETE"}}, false},
	} {
		if o, unclear := originalOf(c.header); (unclear == nil && o.IsRead(false)) != c.read {
			t.Errorf("%v: want read = %v", c.header, c.read)
		}
	}
}

func TestBothFamiliesOfHeadersMustAgree(t *testing.T) {
	for _, c := range []struct{ host, uri, url, want string }{
		{"", "", "https://app:8443/a/../b%2F?c", "app:8443 /a/../b%2F?c <nil>"},
		{"APP", "/a", "http://app:80/a", "app:80 /a <nil>"},
		{"app", "/a?to=https://b/", "/a?to=https://b/", "app /a?to=https://b/ <nil>"},
		{"", "", "https://app", "app / <nil>"},
		{"other", "", "https://app/", "disagree about the host"},
		{"", "/health", "https://app/users/7", "disagree about the path"},
	} {
		o, err := originalOf(http.Header{"X-Forwarded-Host": {c.host}, "X-Forwarded-Uri": {c.uri}, "X-Original-Url": {c.url}})
		if got := fmt.Sprintln(o.host, o.URI, err); !strings.Contains(got, c.want) {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestMadeUpHeader(t *testing.T) {
	for name, madeUp := range map[string]bool{
		"X-Break-Glass-Token": false, "X-Break-Glass-User": false, "X-Breakfast": false, "X-Break-Glass-Admin": true, "X_break_glass_user": true,
	} {
		if got := spoofedHeader(http.Header{name: {"1"}}); (got == name) != madeUp {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestWhatIsRecordedOfAURI(t *testing.T) {
	token := grant.FormatToken("01ARZ3NDEKTSV4RRFFQ69G5FAV", [grant.TokenSecretSize]byte{})
	for uri, want := range map[string]string{
		"/a/../b%2F":            "/a/../b%2F",
		"/?key=secret&flag&a=":  "/?key=&&a=",
		"/caf\xe9/né/\u202e":    "/caf%E9/né/%E2%80%AE",
		"/" + token + "/":       "/" + token[:30] + "…/",
		strings.Repeat("é", 30): strings.Repeat("é", 20) + "…",
	} {
		if got := sanitize(web.WithoutValues(uri), 40); got != want {
			t.Errorf("%q: got %q, want %q", uri, got, want)
		}
	}
}

func TestReturnAddressRepeatsNoWrite(t *testing.T) {
	for _, c := range []struct{ method, proto, uri, want string }{
		{"GET", "", "/a?b=1", "https://app/a?b=1"}, {"GET", "http", "/", "http://app/"},
		{"POST", "", "/users/7/delete", "https://app/"}, {"GET", "", "@other.example.com", "https://app/"},
	} {
		h := http.Header{"X-Forwarded-Host": {"app"}, "X-Forwarded-Method": {c.method}, "X-Forwarded-Proto": {c.proto}, "X-Forwarded-Uri": {c.uri}}
		o, _ := originalOf(h)
		if got := o.returnAddress(); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
