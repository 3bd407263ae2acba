package test

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

func TestPasswordFileIsReadForEachLogin(t *testing.T) {
	port, upstream := harness.Port(t), harness.Database(t)
	password, direct := must(pgx.ParseConfig(upstream))(t).Password, harness.Connect(t, upstream)
	file := harness.File(t, "\ufeff"+password+"\r\n")
	w := start(t, options{Sections: targetAt(port, "orders", "postgres", strings.Replace(upstream, ":"+password+"@", "@", 1), fmt.Sprintf("password_file = %q", file)) +
		targetAt(port, "billing", "postgres", harness.Database(t)) + targetAt(port, "stock", "postgres", upstream, `password_file = "absent.pw"`)})
	token := w.Admin(alice).Granted().Token
	try := func(name string) error { return tryDatabase(t, databaseAt(port, name, token)) }
	check(t, try("orders"))
	wantPgError(t, try("stock"), "08006", "password_file of target stock", "absent.pw")

	check(t, sql(direct, "ALTER ROLE CURRENT_USER PASSWORD ' rotated@/%'"))
	wantPgError(t, try("orders"), "08004", "28P01")
	check(t, os.WriteFile(file, []byte(" rotated@/%\n  \n"), 0o600))
	check(t, try("orders"))

	check(t, os.WriteFile(file, []byte("rescue\nhunter2\n"), 0o600))
	wantPgError(t, try("orders"), "08006", "password_file of target orders", "one line")
	check(t, try("billing"))
	lacks(t, try("orders").Error()+w.Host("doctor").Want(t, 1, "one line").Stdout+w.Logs.String(), "hunter2")
	check(t, sql(direct, "ALTER ROLE CURRENT_USER PASSWORD '"+password+"'"))
}

func TestHeadersGoOnlyWithAGrant(t *testing.T) {
	port := harness.Port(t)
	w := start(t, options{Sections: targetAt(port, "app", "http", namedServer(t, "app"), "reads_pass = true",
		`headers = { Authorization = "Bearer s3cret", X-WEBAUTH-USER = "rescue" }`)})
	admin := w.Admin(alice)
	access := admin.Granted()
	own := []string{"Authorization", "Bearer mine", "X-Webauth-User", "admin", "X_Webauth_User", "admin", "Connection", "Authorization, X-Webauth-User"}
	equal(t, askHost(t, port, "localhost", "POST", append(own, client.TokenHeader, access.Token)...).Body, "app[Bearer s3cret] [rescue] []")
	equal(t, askHost(t, port, "localhost", "GET", own[:6]...).Body, "app[] [] []")
	wantProblem(t, askHost(t, port, "localhost", "TRACE", client.TokenHeader, access.Token).Err(), 403, "forbidden", "TRACE")
	lacks(t, w.Host("export").Want(t, 0).Stdout+admin.RecordedSoFar(access.SessionID)+w.Logs.String()+admin.Send("GET", "/v1/targets", "").Body, "s3cret")
	for _, m := range w.Messages(events.Everything) {
		lacks(t, string(m.Body), "s3cret")
	}
}

func TestIdentityFileOpensDropbear(t *testing.T) {
	t.Parallel()
	host, key := harness.NewFleet(t, harness.Accounts(t)[0]), harness.SSHKey(t, "rsa")
	home, hostKey := host.Home, host.Path("host-key")
	made := harness.Finish(t, harness.CommandOf(t, harness.Program(t, "dropbearkey"), "-t", "ed25519", "-f", hostKey)).Want(t, 0).Stdout
	_, public, _ := strings.Cut(made, "ssh-ed25519 ")
	check(t, os.WriteFile(host.KnownHosts, fmt.Appendf(nil, "[127.0.0.1]:%d ssh-ed25519 %s\n", host.Port, strings.Fields(public)[0]), 0o600))
	check(t, os.Mkdir(host.Path(".ssh"), 0o700))
	must(home.WriteFile(".ssh/authorized_keys", read(t, key+".pub")))(t)
	host.StartDropbear(hostKey, must(home.WriteFile("banner", "Property of \x1b]0;x\aExample Ltd\n"))(t))

	saved := harness.File(t, "\ufeff"+strings.ReplaceAll(read(t, key), "\n", "\r\n"))
	w := harness.Start(t, options{Manual: true, Sections: host.Settings() + fmt.Sprintf("identity_file = %q", saved)})
	lacks(t, w.Host("keygen").Want(t, 0, "authorized keys").Stderr, "TrustedUserCAKeys")
	host.KnowGate(string(w.KeysDir()))
	w.Serve(events.Roles()...)
	admin := w.Admin(alice)
	access := admin.Granted()
	run := func(command string) *harness.Running {
		return harness.Begin(t, host.Tool(access.Token, "ssh", "-o", "User="+host.User(), "gate", command))
	}
	lacks(t, run("echo in $((6 * 7))").Result().Want(t, 0, "in 42", "Example Ltd").Stdout, "\x1b")
	stubborn := run(stubbornCommand)
	pid := processOf(t, stubborn)

	check(t, os.WriteFile(saved, []byte(read(t, harness.SSHKey(t, "ecdsa"))), 0o600))
	lacks(t, run("true").Result().Want(t, 255, "refused the gate's key", "SHA256:").Stdout, "TrustedUserCAKeys")
	check(t, os.WriteFile(saved, []byte("hunter2"), 0o600))
	lacks(t, run("true").Result().Want(t, 255, "cannot read the identity_file", saved).Stdout, "hunter2")
	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	stubborn.Result().Want(t, 255)
	awaitGone(t, pid)
}

func TestHostsAsTheyAre(t *testing.T) {
	const fips = "PubkeyAcceptedAlgorithms ecdsa-sha2-nistp256-cert-v01@openssh.com\n"
	f := startFleet(t, options{})
	try := func(sshdConfig string) harness.Result {
		f.host.Stop()
		f.host.Trust(string(f.KeysDir()), sshdConfig)
		return harness.Finish(t, f.host.Tool(f.Token, "ssh", "-o", "User="+f.host.User(), "gate", "true"))
	}
	try(fips).Want(t, 0)
	try("PubkeyAcceptedAlgorithms ssh-ed25519-cert-v01@openssh.com").Want(t, 0)
	try("DenyUsers *\nBanner "+harness.File(t, "Closed for maintenance\n")).Want(t, 255, "Closed for maintenance", "does not say why")
	f.Host("doctor").Want(t, 1, "Its banner says: Closed for maintenance")
	for sshdConfig, want := range map[string]string{
		"PubkeyAuthentication no":                             "takes no public keys",
		"AuthenticationMethods publickey,publickey,publickey": "although it accepted the gate's key",
		"Ciphers aes128-cbc":                                  "shares no algorithm",
	} {
		lacks(t, try(sshdConfig).Want(t, 255, want).Stdout, "TrustedUserCAKeys")
	}

	const onlyP256 = fips + "CASignatureAlgorithms ecdsa-sha2-nistp256"
	try(onlyP256).Want(t, 255, "CA key of type ssh-ed25519")
	for _, ending := range []string{"", ".pub"} {
		check(t, os.Remove(string(f.KeysDir())+"/ssh-fleet-ca"+ending))
	}
	harness.Finish(t, harness.CommandOf(t, "ssh-keygen", "-t", "ecdsa", "-N", "", "-f", string(f.KeysDir())+"/ssh-fleet-ca")).Want(t, 0)
	f.Reload(f.Main, f.host.Settings())
	try(onlyP256).Want(t, 0)
}

// The mock refuses any start-up setting that it does not know, in words of its own, and passes other logins on.
func TestPoolersRefusalIsKnownByItsCode(t *testing.T) {
	upstream := harness.Database(t)
	server, pooler := must(pgx.ParseConfig(upstream))(t), must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer pooler.Close()
	go func() {
		for conn, err := pooler.Accept(); err == nil; conn, err = pooler.Accept() {
			go func() {
				defer conn.Close()
				first, _ := pgproto3.NewBackend(conn, conn).ReceiveStartupMessage()
				startup, ok := first.(*pgproto3.StartupMessage)
				if ok && startup.Parameters["tcp_keepalives_idle"] != "" {
					refusal, _ := (&pgproto3.ErrorResponse{Severity: "FATAL", Code: "0A000", Message: "This proxy doesn’t support an option."}).Encode(nil)
					_, _ = conn.Write(refusal)
				} else if behind, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", server.Port)); ok && err == nil {
					defer behind.Close()
					again, _ := startup.Encode(nil)
					go func() { _, _ = io.Copy(behind, io.MultiReader(bytes.NewReader(again), conn)); behind.Close() }()
					_, _ = io.Copy(conn, behind)
				}
			}()
		}
	}()
	check(t, sql(harness.Connect(t, upstream), "CREATE TABLE orders (id int); ALTER TABLE orders ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"))
	port := harness.Port(t)
	w := start(t, options{Sections: targetAt(port, "orders", "postgres", strings.Replace(upstream, fmt.Sprint("127.0.0.1:", server.Port), pooler.Addr().String(), 1))})
	check(t, tryDatabase(t, databaseAt(port, "orders", w.Admin(alice).Granted().Token)))
	w.Host("doctor").Want(t, 0, "does not accept client_connection_check_interval", "1 of them, such as orders", "BYPASSRLS", "no connection is reserved")

	superuser, authority := harness.SecureDatabase(t)
	w.SetSections(targetAt(port, "orders", "postgres", superuser+"?sslmode=verify-full&sslrootcert="+authority))
	lacks(t, w.Host("doctor").Want(t, 0, "logged in").Stdout, "BYPASSRLS", "no connection is reserved")
}
