package test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/identity/argon"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/test/harness"
)

const (
	rootKey   = "root-key-0123456789-0123456789-0123456789"
	officeKey = "office-key-0123456789-0123456789-0123456789"
	password  = "correct horse battery"
	login     = "/auth/breakglass/login"
	// outageHash is of password, made by the reference argon2 program.
	outageHash = "$argon2id$v=19$m=1024,t=2,p=1$c2FsdHNhbHRzYWx0$Q5gSuaqGCI3G0VGw+MWUVN3xOfLGeLfAyGGZa58Whww"
)

func emergencyAccounts(settings string) string {
	return fmt.Sprintf(`[auth.emergency]
enabled = true
%s
[[auth.emergency.accounts]]
id = "Root"
key = "%s\n"
roles = ["platform-admins", "contractors"]
[[auth.emergency.accounts]]
id = "office"
key = %q
allowed_ips = ["198.51.100.7"]
`, settings, rootKey, officeKey)
}

func count[D events.Data](w *harness.World) (n int) {
	for _, e := range w.Events(events.Everything) {
		if _, ok := e.Data.(D); ok {
			n++
		}
	}
	return n
}

func TestEmergencyKey(t *testing.T) {
	w, ctx := start(t, options{Sections: emergencyAccounts(`allowed_ips = ["127.0.0.1", "198.51.100.0/24"]`)}), t.Context()
	from := func(address, key string) *harness.Person {
		return w.With("", "X-Forwarded-For", address, "Authorization", "emergencykey "+key)
	}
	root := w.With("emergency:root", "X-Emergency-Key", rootKey)
	w.Slack.Fail(standin.Answer(503, "")) // the alert holds nothing up
	me := must(root.Me(ctx))(t)
	equal(t, fmt.Sprint(me.User, me.Groups, me.Method), "emergency:root[_emergency_admin contractors platform-admins]emergency")
	equal(t, count[events.FallbackSignedIn](w), 1)
	w.Slack.Fail(nil)
	wantProblem(t, errOf(root.Start(ctx, ask)), 403, "passkey_required")
	wantProblem(t, w.Gate("org", question("", "X-Emergency-Key", rootKey)).Err(), 401, "token_required")

	id := root.Enrolled().Granted().SessionID
	equal(t, must(root.Session(ctx, id))(t).Method, "emergency")
	contains(t, w.Await(w.Slack, id).Text, "signed in with an emergency key")
	awaitOnBoth(w, "fallback sign-in")
	equal(t, len(w.Slack.Messages("fallback sign-in")), 1)
	equal(t, len(w.Postmark.Messages("fallback sign-in")), 1)
	must(from("198.51.100.7", officeKey).Me(ctx))(t)
	w.Await(w.Postmark, "fallback sign-in: emergency:office", "198.51.100.7")

	wantProblem(t, errOf(from("198.51.100.8", officeKey).Me(ctx)), 401, "unauthenticated")
	for range 10 { // outside the global list, the header is ignored and nothing is counted
		wantProblem(t, errOf(from("203.0.113.9", rootKey).Me(ctx)), 401, "unauthenticated", "sign in first")
	}
	wrong := w.User(alice)
	wrong.Header.Set("X-Emergency-Key", "wrong")
	equal(t, must(wrong.Me(ctx))(t).Method, "proxy")
	wantProblem(t, errOf(w.User("Emergency:root").Me(ctx)), 401, "unauthenticated", "reserved")
	contains(t, w.Logs.String(), `"level":"WARN","msg":"emergency_access.success"`, "emergency_access.invalid_key", "emergency_access.ip_rejected")
	lacks(t, w.Logs.String(), rootKey, officeKey)

	status := must(w.User(bob, "key-admins").SignInStatus(ctx))(t)
	equal(t, fmt.Sprint(status.Accounts), "[{emergency:root emergency true true} {emergency:office emergency false false}]")
	w.StopNATS()
	wantProblem(t, errOf(root.Me(ctx)), 503, "unavailable")
}

func TestLockoutCannotBeDodged(t *testing.T) {
	w, ctx := startAlone(t, options{Sections: emergencyAccounts("")}), t.Context()
	copies := []*harness.Process{w.Main, w.Serve(events.API)}
	try := func(server, forwardedFor, key string) error {
		p := w.With("", "X-Forwarded-For", forwardedFor, "X-Emergency-Key", key)
		p.Server = server
		return errOf(p.Me(ctx))
	}
	codes := make([]string, 40)
	var wg sync.WaitGroup
	for i := range codes {
		wg.Go(func() {
			codes[i] = client.Code(try(copies[i%2].URL, fmt.Sprintf("203.0.113.%d, 2001:db8::%x", i, i+1), "wrong"))
		})
	}
	wg.Wait()
	slices.Sort(codes)
	equal(t, codes, slices.Concat(slices.Repeat([]string{"forbidden"}, 35), slices.Repeat([]string{"unauthenticated"}, 5)))
	contains(t, w.Logs.String(), "emergency_access.lockout_triggered", "emergency_access.locked_out")
	w.Await(w.Postmark, "locked out 2001:db8::/64")

	copies[0].Kill()
	copies[1].Kill()
	w.Serve(events.Roles()...)
	wantProblem(t, try(w.URL, "2001:db8::ffff", rootKey), 403, "forbidden", "locked out")
	check(t, try(w.URL, "2001:db8:0:1::1", rootKey))
	equal(t, must(w.User(bob, "key-admins").SignInStatus(ctx))(t).Lockouts[0].Subject, "2001:db8::/64")

	w.Host("unlock", "2001:DB8::7").Want(t, 0, "Lifted")
	w.Host("unlock", "2001:db8::/64").Want(t, 1, "not locked")
	check(t, try(w.URL, "2001:db8::ffff", rootKey))

	for i := range 30 * 5 {
		wantProblem(t, try(w.URL, fmt.Sprintf("198.51.100.%d", i/5), "wrong"), 401, "unauthenticated")
	}
	equal(t, count[events.AddressLocked](w), 10)
}

func outageLogin(connection string) string {
	return "[auth.ldap]\n" + connection + "\n[auth.ldap.outage_login]\nusername = \"Rescue\"\npassword_hash = \"" + outageHash + "\\r\\n\"\n"
}

func TestOutageLogin(t *testing.T) {
	t.Parallel()
	d := harness.StartDirectory(t)
	link := harness.NewLink(t, d.Addr)
	w := harness.Start(t, options{Sections: outageLogin(fmt.Sprintf("url = \"ldap://%s\"\nstart_tls = true\ntls_ca = %q", link.Addr(), d.CA) + harness.DirectorySettings)})
	rescue := w.With("RESCUE")
	for name, outage := range map[string]func() func(){"stopped": func() func() { d.Stop(); return d.Start }, "cut": link.Cut, "hanging": link.Freeze} {
		t.Log(name)
		awaitMethod(t, w, "ldap", "up")
		wantProblem(t, w.With("admin").Login("/auth/login", "wrong").Err(), 401, "unauthenticated")
		wantProblem(t, w.With("rescue").Login("/auth/login", password).Err(), 401, "unauthenticated")

		mend := outage()
		awaitMethod(t, w, "ldap", "down")
		check(t, rescue.Login("/auth/login", password).Err())
		mend()
	}
	awaitMethod(t, w, "ldap", "up")
	me := must(rescue.Me(t.Context()))(t)
	equal(t, fmt.Sprint(me.User, me.Groups, me.Method), "rescue[admin]ldap-outage")
	contains(t, w.Logs.String(), `"event":"auth.login.break-glass"`)
	w.Await(w.Slack, "fallback sign-in: rescue")

	link.Cut()
	awaitMethod(t, w, "ldap", "down")
	wrongName, wrongPassword := w.With("admin").Login("/auth/login", password), w.With("rescue").Login("/auth/login", "wrong")
	equal(t, wrongName.Body, wrongPassword.Body)
	for range 3 {
		wantProblem(t, w.With("rescue").Login("/auth/login", "wrong").Err(), 401, "unauthenticated")
	}
	wantProblem(t, w.With("rescue").Login("/auth/login", password).Err(), 403, "forbidden", "locked out")

	w.Main.Kill()
	w.Reconfigure("t=2", "t=3") // another hash
	w.Serve(events.API)
	wantProblem(t, errOf(rescue.Me(t.Context())), 401, "unauthenticated")
}

func TestMisconfigurationIsNoOutage(t *testing.T) {
	t.Parallel()
	d := harness.StartDirectory(t)
	for name, connection := range map[string]string{
		"ldaps, unknown certificate":    fmt.Sprintf(`url = "ldaps://%s"`, d.SecureAddr) + harness.DirectorySettings,
		"StartTLS, unknown certificate": fmt.Sprintf("url = \"ldap://%s\"\nstart_tls = true", d.Addr) + harness.DirectorySettings,
		"wrong bind password":           fmt.Sprintf(`url = "ldap://%s"`, d.Addr) + strings.Replace(harness.DirectorySettings, "reader-password", "x", 1),
	} {
		t.Run(name, func(t *testing.T) {
			w := start(t, options{Sections: outageLogin(connection)})
			awaitMethod(t, w, "ldap", "misconfigured")
			if strings.HasSuffix(name, "unknown certificate") {
				eventually(t, w.Logs.Has("give the path of its certificate in auth.ldap.tls_ca"))
			}
			wantProblem(t, w.With("rescue").Login("/auth/login", password).Err(), 503, "unavailable", "LDAP")
		})
	}
	t.Run("no directory", func(t *testing.T) {
		w := start(t, options{Sections: outageLogin("")})
		contains(t, w.Logs.String(), "outage_login is ignored")
		wantProblem(t, w.With("rescue").Login("/auth/login", password).Err(), 401, "unauthenticated")
	})
}

func TestFallbacksAreOffByDefault(t *testing.T) {
	w := start(t, options{Sections: strings.Replace(emergencyAccounts(""), "enabled = true", "", 1)})
	wantProblem(t, errOf(w.With("", "X-Emergency-Key", rootKey).Me(t.Context())), 401, "unauthenticated")
	const credentials = "/v1/auth/breakglass/credentials"
	for _, p := range []*harness.Person{w.With(""), w.User(alice, "key-admins")} {
		unknown := p.Send("POST", "/no/such/route", "{}")
		for _, route := range []string{"POST " + login, "GET " + credentials, "POST " + credentials, "POST " + credentials + "/a/unlock", "POST " + credentials + "/a/remove"} {
			method, path, _ := strings.Cut(route, " ")
			reply := p.Send(method, path, "{}")
			equal(t, fmt.Sprint(reply.Status, reply.Body), fmt.Sprint(404, unknown.Body))
		}
	}
	lacks(t, fmt.Sprint(openAPI(t, w).Paths), "breakglass/")
}

func TestPasswords(t *testing.T) {
	w, ctx := startAlone(t, options{Postgres: true, Sections: "[auth.passwords]\nenabled = true\nlockout_threshold = 3"}), t.Context()
	admin, owner := w.User(alice, "key-admins", "platform-admins").Enrolled(), w.With(bob)
	set := func(user, password string, groups ...string) error {
		return errOf(admin.SetCredential(ctx, client.NewCredential{ActorID: user, Password: password, Groups: groups}))
	}
	wantProblem(t, set(bob, "eleven byte"), 422, "invalid", "password")
	wantProblem(t, set(bob, strings.Repeat("é", 129)), 422, "invalid", "password")
	wantProblem(t, set(bob, password, "security"), 403, "forbidden", "security")
	wantProblem(t, set("emergency:root", password), 422, "invalid", "reserved")
	check(t, set("Second@Example.com", password, "Platform-Admins"))

	check(t, owner.Login(login, password).Err())
	me := must(owner.Me(ctx))(t)
	contains(t, fmt.Sprint(me), "[platform-admins] password", "auth.breakglass.login")
	w.Await(w.Postmark, "fallback sign-in: "+bob)

	wrong := w.With(bob).Login(login, "wrong")
	wantProblem(t, wrong.Err(), 401, "unauthenticated")
	alike := func(reply harness.Reply) {
		t.Helper()
		equal(t, fmt.Sprint(reply.Status, reply.Body), fmt.Sprint(401, wrong.Body))
	}
	alike(w.With("nobody").Login(login, password))
	alike(w.With(strings.ToUpper(bob)).Login(login, "wrong"))
	alike(w.With(" "+bob).Login(login, "wrong"))
	alike(w.With(bob).Login(login, password))
	db := w.SQL()
	eventually(t, func() error {
		return db.QueryRow(ctx, `SELECT FROM breakglass_credentials WHERE actor_id = $1 AND locked_until > now() + interval '14 minutes'`, bob).Scan()
	})
	check(t, admin.UnlockCredential(ctx, bob))
	equal(t, must(admin.Credentials(ctx))(t)[0].LockedUntil, nil)
	check(t, w.With(bob).Login(login, password).Err())

	// Write access to NATS puts the old hash back after a rotation.
	kv := must(w.Conn().EnsureBucket(ctx, broker.Passwords))(t)
	old := must(kv.Get(ctx, must(kv.Keys(ctx))(t)[0]))(t)
	contains(t, string(old.Value()), "$argon2id$v=19$m=65536,t=3,p=4$")
	check(t, set(bob, password+" staple"))
	wantProblem(t, errOf(owner.Me(ctx)), 401, "unauthenticated", "ended")
	check(t, owner.Login(login, password+" staple").Err())
	current := must(kv.Keys(ctx))(t)
	equal(t, len(current), 1)
	must(kv.Put(ctx, current[0], old.Value()))(t)
	must(kv.Put(ctx, old.Key(), old.Value()))(t)
	alike(w.With(bob).Login(login, password))

	check(t, admin.RemoveCredential(ctx, bob))
	wantProblem(t, errOf(owner.Me(ctx)), 401, "unauthenticated")
	wantProblem(t, admin.RemoveCredential(ctx, bob), 404, "not_found")
	eventually(t, func() error { return db.QueryRow(ctx, `SELECT WHERE NOT EXISTS (TABLE breakglass_credentials)`).Scan() })
	lacks(t, logText(w)+w.Logs.String(), password, "argon2")
}

func TestStepUpIsBoundToThePassword(t *testing.T) {
	w := start(t, options{Sections: "[auth.passwords]\nenabled = true"})
	admin := w.User(alice, "key-admins").Enrolled()
	admin.Passkey = nil
	n := client.NewCredential{ActorID: bob, Password: password}
	challenge := wantProblem(t, errOf(admin.SetCredential(t.Context(), n)), 401, "step_up_required").StepUp
	n.Password, n.StepUp = "another password", &client.StepUp{ID: challenge.ID, Assertion: must(admin.Key.Get(t.Context(), challenge.Options))(t)}
	wantProblem(t, errOf(admin.SetCredential(t.Context(), n)), 401, "step_up_failed")
}

func TestRemovePerson(t *testing.T) {
	w, ctx := start(t, options{Sections: "[auth.passwords]\nenabled = true"}), t.Context()
	admin, leaver, cookie := w.User(alice, "key-admins", "platform-admins").Enrolled(), w.Admin(bob), w.With(bob)
	must(admin.SetCredential(ctx, client.NewCredential{ActorID: bob, Password: password}))(t)
	check(t, cookie.Login(login, password).Err())
	theirs, others, invite := leaver.Granted(), admin.Granted(), w.Invite(bob)

	check(t, admin.RemovePerson(ctx, strings.ToUpper(bob)))
	wantProblem(t, w.Use(theirs.Token).Err(), 403, "grant_revoked")
	check(t, w.Use(others.Token).Err())
	wantProblem(t, errOf(cookie.Me(ctx)), 401, "unauthenticated")
	wantProblem(t, w.With(bob).Login(login, password).Err(), 401, "unauthenticated")
	wantProblem(t, errOf(leaver.Start(ctx, ask)), 403, "passkey_required")
	wantProblem(t, errOf(leaver.Enrol(ctx, softkey.New(w.Origin), "", invite)), 403, "forbidden", "withdrawn")
	w.Await(w.Postmark, bob+" removed from break-glass", "1 passkey and a password")
	check(t, admin.RemovePerson(ctx, "second"))
	w.Await(w.Postmark, "second removed", "Check its spelling")
	leaver.Enrolled() // a new invite still works, for someone who comes back
}

func TestHashPasswordAndShortKeys(t *testing.T) {
	t.Parallel()
	hash := func(input string) harness.Result {
		cmd := harness.Command(t, "hash-password")
		cmd.Stdin = strings.NewReader(input)
		return harness.Finish(t, cmd)
	}
	hash("short\n").Want(t, 1, "12 to 256")
	var h argon.Hash
	check(t, h.UnmarshalText([]byte(hash(utf16LE(password+"\r\n")).Want(t, 0, "$argon2id$v=19$m=65536,t=3,p=4$").Stdout)))
	equal(t, must(h.Matches(t.Context(), password))(t), true)

	w := harness.Start(t, options{Manual: true, Sections: strings.Replace(emergencyAccounts(""), rootKey, rootKey[:31], 1)})
	lacks(t, w.Host("serve").Want(t, 2, "auth.emergency.accounts[0].key must have at least 32").Stderr, rootKey[:31])
}

func logText(w *harness.World) string {
	var all strings.Builder
	for _, m := range w.Messages(events.Everything) {
		all.Write(m.Body)
	}
	return all.String()
}
