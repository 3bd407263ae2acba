package test

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/test/harness"
)

func awaitMethod(t *testing.T, w *harness.World, name, state string) {
	t.Helper()
	eventually(t, func() error {
		status := fmt.Sprint(must(w.User("keeper", "key-admins").SignInStatus(t.Context()))(t).Methods)
		return errIf(!strings.Contains(status, "{"+name+" false "+state), "%s is not %s: %s", name, state, status)
	})
}

func startWithProvider(t *testing.T, sections string) (*harness.World, *harness.Provider) {
	t.Parallel()
	provider := harness.StartProvider(t)
	w := harness.Start(t, options{Sections: sections + provider.Settings()})
	awaitMethod(t, w, "oidc", "down")
	wantProblem(t, errOf(w.With("", "Authorization", "Bearer a.b.c").Me(t.Context())), 503, "unavailable", "identity provider")
	provider.Register(w)
	awaitMethod(t, w, "oidc", "up")
	return w, provider
}

func TestBearerTokens(t *testing.T) {
	w, provider := startWithProvider(t, "")
	me := func(token string) (client.Me, error) {
		return w.With("", "Authorization", "bearer "+token).Me(t.Context())
	}
	for claims, groups := range map[string]string{
		``: "", `"groups":"Platform-Admins"`: "platform-admins", `"groups":["b","_emergency_admin",7,"a"]`: "a b", `"email_verified":"true"`: "",
	} {
		who := must(me(provider.Token(claims)))(t)
		equal(t, []string{who.User, who.Method, strings.Join(who.Groups, " ")}, []string{alice, "oidc", groups})
	}
	good := strings.Split(provider.Token(""), ".")
	for _, token := range []string{
		provider.Token(`"exp":1`), provider.Token(`"aud":"another"`), provider.Token(`"iss":"https://other.example.com/"`),
		provider.Token(`"email_verified":false`), provider.Token(`"email_verified":"false"`), provider.Token(`"email":null`),
		provider.Token(`"email":"Emergency:root"`),
		base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`)) + "." + good[1] + ".",
		good[0] + "." + strings.Split(provider.Token(`"groups":"x"`), ".")[1] + "." + good[2],
	} {
		wantProblem(t, errOf(me(token)), 401, "unauthenticated")
	}
	overflow := w.With("", "Authorization", "Bearer "+provider.Token(`"_claim_names":{"groups":"src1"},"_claim_sources":{"src1":{"endpoint":"https://example.com/groups"}}`))
	wantProblem(t, errOf(overflow.Start(t.Context(), ask)), 403, "forbidden", "more than the provider")

	token := provider.Token("")
	provider.Link.Cut()
	awaitMethod(t, w, "oidc", "down")
	must(me(token))(t)
	check(t, w.User(bob, "key-admins").Enrolled().RemovePerson(t.Context(), alice))
	wantProblem(t, errOf(me(token)), 401, "unauthenticated", "ended")
}

func TestCodeFlow(t *testing.T) {
	w, provider := startWithProvider(t, "")
	// begin signs in at the provider, and returns the browser and the address that it is sent back to.
	begin := func(next string, tamper func(url.Values)) (*http.Client, string) {
		browser := &http.Client{Jar: must(cookiejar.New(nil))(t), CheckRedirect: func(r *http.Request, _ []*http.Request) error {
			if query := r.URL.Query(); query.Has("code_challenge") {
				equal(t, query.Get("code_challenge_method"), "S256")
				tamper(query)
				r.URL.RawQuery = query.Encode()
			} else if strings.HasPrefix(r.URL.String(), w.Origin) {
				return http.ErrUseLastResponse
			}
			return nil
		}}
		form, err := browser.Get(w.Origin + "/auth/oidc/login?next=" + url.QueryEscape(next))
		check(t, err)
		defer form.Body.Close()
		back, err := browser.PostForm(provider.Issuer+"login/username", url.Values{
			"username": {"test-user2"}, "password": {"verysecure"}, "id": {form.Request.URL.Query().Get("authRequestID")},
		})
		check(t, err)
		defer back.Body.Close()
		return browser, back.Header.Get("Location")
	}
	finish := func(browser *http.Client, callback string) string {
		res, err := browser.Get(callback)
		check(t, err)
		defer res.Body.Close()
		return res.Header.Get("Location") + " " + string(must(io.ReadAll(res.Body))(t))
	}
	honest := func(url.Values) {}

	browser, callback := begin("/sessions?q=1", honest)
	other, _ := begin("/", honest)
	for range 3 { // more tabs, begun since
		tab, err := browser.Get(w.Origin + "/auth/oidc/login")
		check(t, errors.Join(err, tab.Body.Close()))
	}
	contains(t, finish(other, callback), "did not begin this sign-in")
	contains(t, finish(browser, callback), "/sessions?q=1 ")
	me := must((&client.Client{Server: w.Origin, HTTP: browser}).Me(t.Context()))(t)
	equal(t, fmt.Sprint(me.User, me.Groups, me.Method), "test-user2@zitadel.ch[platform-admins]oidc")
	contains(t, finish(browser, callback), "Signing in failed")

	contains(t, finish(begin("/", func(q url.Values) { q.Set("nonce", "another") })), "another sign-in")
	contains(t, finish(begin("/", func(q url.Values) { q.Set("code_challenge", strings.Repeat("A", 43)) })), "refused the code")
	for _, next := range []string{"https://other.example.com/", "//other.example.com", `/\other.example.com`, "/\t/other.example.com"} {
		lacks(t, finish(begin(next, honest)), "other.example.com")
	}
}

func TestMFARequired(t *testing.T) {
	w, provider := startWithProvider(t, "[auth]\nmfa_required = true\nmfa_required_groups = [\"Contractors\"]\n"+emergencyAccounts(""))
	w.Admin(alice).Granted()
	const groups = `"groups":["platform-admins","contractors"]`
	byProxy, withHeader := w.User(alice, "platform-admins", "contractors"), w.User(alice, "platform-admins", "contractors")
	withHeader.Header.Set("X-Auth-MFA", "True")
	bearer := func(claims string) *harness.Person {
		return w.With(alice, "Authorization", "Bearer "+provider.Token(groups+claims))
	}
	for _, p := range []*harness.Person{byProxy, bearer(""), bearer(`,"amr":["pwd"]`), bearer(`,"mfa_verified":false`)} {
		wantProblem(t, errOf(p.Start(t.Context(), ask)), 403, "mfa_required")
		contains(t, p.Send("GET", "/passkeys", "").Body, "requires a second factor")
	}
	fallback := w.With("emergency:root", "X-Emergency-Key", rootKey).Enrolled()
	fallback.Passkey = nil
	for _, p := range []*harness.Person{withHeader, bearer(`,"amr":["pwd","otp"]`), bearer(`,"mfa_verified":true`), fallback} {
		wantProblem(t, errOf(p.Start(t.Context(), ask)), 401, "step_up_required")
	}
}

func TestDirectoryLogin(t *testing.T) {
	t.Parallel()
	d := harness.StartDirectory(t)
	for name, connection := range map[string]string{
		"StartTLS": fmt.Sprintf("url = \"ldap://%s\"\nstart_tls = true\ntls_ca = %q", d.Addr, d.CA),
		"ldaps":    fmt.Sprintf("url = \"ldaps://%s\"\ntls_ca = %q\nuser_filter = \"(&(objectClass=account)(uid=%%s))\"", d.SecureAddr, d.CA),
	} {
		t.Run(name, func(t *testing.T) {
			w := start(t, options{Sections: "[auth.ldap]\n" + connection + harness.DirectorySettings})
			for _, attempt := range [][2]string{
				{"admin", "wrong"}, {"admin", ""}, {"nobody", "admin-password"}, {"adm*", "admin-password"}, {"admin)(uid=*", "admin-password"}, {"", ""}, {"admin\x00", "admin-password"},
			} {
				wantProblem(t, w.With(attempt[0]).Login("/auth/login", attempt[1]).Err(), 401, "unauthenticated")
			}
			for _, spelling := range []string{" ADMIN ", "ａdmin"} {
				p := w.With(spelling)
				check(t, p.Login("/auth/login", "admin-password").Err())
				me := must(p.Me(t.Context()))(t)
				equal(t, fmt.Sprint(me.User, me.Groups, me.Method), "admin[platform-admins]ldap")
			}
			equal(t, len(w.Messages(events.KindPerson.All())), 0)
		})
	}
}

func TestCookies(t *testing.T) {
	t.Parallel()
	d := harness.StartDirectory(t)
	w := harness.Start(t, options{Sections: fmt.Sprintf("[auth.ldap]\nurl = \"ldap://%s\"", d.Addr) + harness.DirectorySettings})
	p, stranger := w.With("admin"), w.With("reader")
	contains(t, p.Login("/auth/login", "admin-password").Header.Get("Set-Cookie"), "HttpOnly", "SameSite=Lax")
	check(t, stranger.Login("/auth/login", "reader-password").Err())
	elsewhere := &client.Client{Server: w.Serve(events.API).URL, Header: p.Header.Clone()}
	must(elsewhere.Me(t.Context()))(t)

	for _, header := range [][2]string{{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"}, {"Origin", "null"}} {
		forged := w.With("admin", "Cookie", p.Header.Get("Cookie"), header[0], header[1])
		wantProblem(t, forged.Logout(t.Context()), 403, "forbidden")
		wantProblem(t, forged.Login("/auth/login", "admin-password").Err(), 403, "forbidden")
	}

	// Write access to NATS swaps the two entries, to make the reader an admin.
	kv := must(w.Conn().EnsureBucket(t.Context(), broker.SignIns))(t)
	var keys []string
	for _, holder := range []*harness.Person{p, stranger} {
		_, secret, _ := strings.Cut(holder.Header.Get("Cookie"), "=")
		keys = append(keys, fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%x", sha256.Sum256([]byte(secret))))))
	}
	first, second := must(kv.Get(t.Context(), keys[0]))(t).Value(), must(kv.Get(t.Context(), keys[1]))(t).Value()
	must(kv.Put(t.Context(), keys[1], first))(t)
	must(kv.Put(t.Context(), keys[0], second))(t)
	wantProblem(t, errOf(stranger.Me(t.Context())), 401, "unauthenticated")
	must(kv.Put(t.Context(), keys[0], first))(t)
	must(kv.Put(t.Context(), keys[1], second))(t)

	must(elsewhere.Me(t.Context()))(t)
	copied, _, _ := strings.Cut(p.Send("POST", "/auth/session", "").Header.Get("Set-Cookie"), ";")
	must(w.With("", "Cookie", copied).Me(t.Context()))(t)
	check(t, p.Logout(t.Context()))
	wantProblem(t, errOf(w.With("", "Cookie", copied).Me(t.Context())), 401, "unauthenticated")
	wantProblem(t, errOf(elsewhere.Me(t.Context())), 401, "unauthenticated")
}

func TestCookieEndsOnTime(t *testing.T) {
	t.Parallel()
	d := harness.StartDirectory(t)
	w := harness.Start(t, options{Sections: fmt.Sprintf("[auth]\nsession_ttl = \"1s\"\n[auth.ldap]\nurl = \"ldap://%s\"", d.Addr) + harness.DirectorySettings})
	p := w.With("admin")
	check(t, p.Login("/auth/login", "admin-password").Err())
	eventually(t, func() error {
		return errIf(client.Code(errOf(p.Me(t.Context()))) != "unauthenticated", "still signed in")
	})
}

func TestHangingProviderHoldsUpNoOtherWayIn(t *testing.T) {
	w, provider := startWithProvider(t, emergencyAccounts(""))
	token := provider.Token(`"aud":"another"`)
	provider.Link.Freeze()
	awaitMethod(t, w, "oidc", "down")
	ctx := t.Context() // that it does not wait for the provider is for the method's own test
	proxied := w.User(alice)
	proxied.Header.Set("Authorization", "Bearer "+token)
	equal(t, must(proxied.Me(ctx))(t).Method, "proxy")
	equal(t, must(w.With("", "X-Emergency-Key", rootKey).Me(ctx))(t).Method, "emergency")
}
