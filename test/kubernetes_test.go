package test

import (
	"bufio"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/test/harness"
)

// A cluster is a world with one behind its gate, and a grant for it.
type cluster struct {
	worldWithGrant
	api *harness.Cluster
}

const pods = "/api/v1/namespaces/shop/pods"

func startCluster(t *testing.T, keys string, o options) *cluster {
	t.Parallel()
	c := &cluster{api: harness.NewCluster(t)}
	o.Sections += c.api.Gate.Settings("prod", "kubernetes", c.api.Account()+keys)
	c.World = harness.Start(t, o)
	if !o.Manual {
		c.grant()
	}
	return c
}

func (c *cluster) kubectl(args ...string) harness.Result {
	return harness.Finish(c.T, c.api.Kubectl(c.Token, args...))
}

func (c *cluster) begin(args ...string) *harness.Running {
	return harness.Begin(c.T, c.api.Kubectl(c.Token, args...))
}

func (c *cluster) send(method, uri, body string, headers ...string) harness.Reply {
	h := http.Header{"Authorization": {"Bearer " + c.Token}}
	for i := 0; i < len(headers); i += 2 {
		h[headers[i]] = []string{headers[i+1]}
	}
	return c.api.Gate.Send(method, uri, h, body)
}

// awaitSummaries waits until the log has a use for each line, which is its summary, " → ", and its result or else its outcome.
func (c *cluster) awaitSummaries(lines ...string) {
	c.T.Helper()
	eventually(c.T, func() error {
		all := "\n"
		for _, u := range c.Relayed() {
			all += u.Summary + " → " + cmp.Or(u.Result, string(u.Outcome)) + "\n"
		}
		for _, line := range lines {
			if !strings.Contains(all, "\n"+line+"\n") {
				return fmt.Errorf("%q is not in:%s", line, all)
			}
		}
		return nil
	})
}

func TestKubectlWorksUnderThePersonsOwnName(t *testing.T) {
	c := startCluster(t, "", options{Postgres: true})
	c.Host("doctor").Want(t, 0, "may impersonate users", "the group breakglass:admin")
	c.kubectl("auth", "whoami").Want(t, 0, "breakglass:"+alice, "[breakglass:admin system:authenticated]", c.SessionID, ask.IncidentRef)
	c.kubectl("get", "pods").Want(t, 0, "web-1", "web-2")
	c.kubectl("delete", "pod", "web-1").Want(t, 0, "deleted")
	c.kubectl("get", "pod", "web-1").Want(t, 1, `pods "web-1" not found`)
	c.kubectl("create", "configmap", "flags", "--from-literal", "checkout=switched-off").Want(t, 0)
	c.kubectl("patch", "configmap", "flags", "-p", `{"data":{"checkout":"switched-on"}}`).Want(t, 0)
	c.kubectl("create", "--validate=false", "-f", harness.File(t, "apiVersion: v1\nkind: Secret\nmetadata: {name: db}\nstringData: {password: hunter2}")).Want(t, 0)
	c.kubectl("patch", "secret", "db", "-p", `{"stringData":{"password":"hunter2"}}`).Want(t, 0)
	c.kubectl("get", "secret", "db", "-o", "yaml").Want(t, 0, "hunter2")

	c.awaitSummaries("list pods in shop → 200", "delete pod web-1 in shop → 200", "get pod web-1 in shop → 404", "patch configmap flags in shop → 200",
		"create configmap flags in shop → 201", "create secret db in shop → 201", "patch secret db in shop → 200", "discovery → 200")
	for _, u := range c.Relayed() {
		audited := regexp.MustCompile(`"auditID":"` + u.RequestID + `".*`).FindString(c.api.Audit())
		contains(t, audited, `"impersonatedUser":{"username":"breakglass:`+alice, `"breakglass-session":["`+c.SessionID, `"username":"system:serviceaccount:breakglass:gate"`)
	}
	recorded := c.admin.Recorded(c.SessionID)
	contains(t, recorded, "PATCH /api/v1/namespaces/shop/configmaps/flags", "switched-on")
	lacks(t, recorded+c.api.Audit(), "hunter2", "bg_")
	lacks(t, c.Host("export").Stdout, "hunter2", "switched")

	c.admin.AwaitUses(c.SessionID, len(c.Relayed()))
	replayed := c.Host("replay", "--session", c.SessionID).Want(t, 0, "prod: delete pod web-1 in shop → 200", "discovery calls").Stdout
	lacks(t, replayed, "discovery of")
	b := harness.NewBrowser(t).As(bob, "security")
	b.Go(c.Origin + "/sessions/" + c.SessionID)
	b.Sees("delete pod web-1 in shop", "discovery calls hidden")
	lacks(t, b.Text("#uses"), "discovery of")
	b.Inspect("session-kubernetes")
	b.Click("a[href^='?q=discovery']")
	b.Sees("discovery of /api")
	b.Go(c.Origin + "/sessions/" + c.SessionID + "?q=patch+configmap")
	b.Click("#uses a[href*='/recordings/']")
	b.Sees(`{"data":{"checkout":"switched-on"}}`)
	c.Host("verify").Want(t, 0)
}

func TestNothingRunsAsTheGatesOwnAccount(t *testing.T) {
	c := startCluster(t, "", options{})
	c.kubectl("get", "pods", "--as", "admin").Want(t, 1, "a client may not impersonate")
	for _, name := range []string{"Impersonate-User", "Impersonate-Group", "Impersonate-Uid", "Impersonate-Extra-Breakglass-Session", "Impersonate_User"} {
		contains(t, c.send("GET", pods, "", name, "system:masters").Body, `"kind":"Status"`, `"reason":"Forbidden"`, "may not impersonate")
	}
	for _, uri := range []string{pods + "/../secrets", "/api/v1//namespaces/shop/secrets", pods + "/%2e%2e/secrets"} {
		contains(t, c.send("POST", uri, "{}").Body, "empty or only dots")
	}
	contains(t, c.send("POST", "/api/v1/nodes/n1/proxy/run/shop/web-1/app", "cmd=id").Body, "only reads pass")
	contains(t, c.send("PATCH", pods+"/web-1", strings.Repeat(" ", 4<<20+1)).Body, "its body is over 4 MiB")
	lacks(t, c.api.Audit(), "/shop/", "/nodes/")

	const review = `{"apiVersion":"authentication.k8s.io/v1","kind":"SelfSubjectReview"}`
	for _, headers := range []string{
		"Authorization: Bearer " + c.Token + "\r\nConnection: Impersonate-User, Impersonate-Group, Authorization",
		"Authorization: bearer  " + c.Token + "\r\nAuthorization: Bearer the-gates-own\r\nX-Remote-User: admin",
		"Authorization: Bearer " + c.Token + "\r\nConnection: Upgrade\r\nUpgrade: h2c",
		"Sec-WebSocket-Protocol: base64url.bearer.authorization.k8s.io." + base64.RawURLEncoding.EncodeToString([]byte(c.Token)),
	} {
		conn := c.api.Gate.Dial()
		fmt.Fprintf(conn, "POST /apis/authentication.k8s.io/v1/selfsubjectreviews HTTP/1.1\r\nHost: gate\r\n%s\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", headers, len(review), review)
		contains(t, string(must(io.ReadAll(conn))(t)), `"username":"breakglass:`+alice, "breakglass:admin")
	}
}

func TestKubectlPrintsEachRefusal(t *testing.T) {
	c := startCluster(t, "", options{Policy: "[[policy.scopes]]\nname = \"org\"\nroles = [\"admin\"]\n[[policy.scopes]]\nname = \"other\"\nroles = [\"dba\"]\ncovers = [\"org\"]"})
	harness.Finish(t, c.api.Kubectl(c.Token[:90], "get", "pods")).Want(t, 1, "breakglass: The token is not valid, or has been replaced")
	contains(t, c.api.Gate.Send("GET", pods, nil, "").Body, `"code":401`, "breakglass connect prod")
	c.Host("doctor").Want(t, 1, "may not impersonate groups/breakglass:dba")

	c.kubectl("port-forward", "web-1", ":80").Want(t, 1, "does not have port_forward = true")
	spdy := c.api.Kubectl(c.Token, "exec", "web-1", "--", "touch", "ran")
	spdy.Env = append(spdy.Env, "KUBECTL_REMOTE_COMMAND_WEBSOCKETS=false")
	harness.Finish(t, spdy).Want(t, 1, "kubectl 1.30 or later")
	equal(t, exists(c.api.Path("ran")), false)
	c.awaitSummaries("port-forward to pod web-1 in shop → forbidden", "exec touch in pod web-1 in shop → forbidden")

	// The cluster's own refusal of an exec is not hidden by kubectl's second try.
	rbac := read(t, c.api.Path("rbac.yaml"))
	c.api.Write("rbac.yaml", strings.Replace(rbac, "name: cluster-admin", "name: viewer", 1)+
		"---\n{kind: ClusterRole, metadata: {name: viewer}, rules: [{apiGroups: [''], resources: [pods], verbs: [get]}]}")
	c.kubectl("exec", "web-1", "--", "id").Want(t, 1, `User "breakglass:`+alice+`" cannot get resource "pods/exec"`)
	c.awaitSummaries("exec id in pod web-1 in shop → 403")

	c.api.Stop()
	c.kubectl("get", "pods").Want(t, 1, "breakglass: the upstream is down")
	contains(t, c.send("GET", pods, "").Body, `"kind":"Status"`, `"code":502`)
	c.StopNATS()
	contains(t, c.send("GET", pods, "").Body, `"code":503`, "NATS")
	c.StartNATS()
	eventually(t, c.Main.Ready)
	c.revoke()
	c.kubectl("get", "pods").Want(t, 1, "revoked by "+alice+": not expected")
}

func TestGatesCredentialIsReadAgain(t *testing.T) {
	t.Parallel()
	c := &cluster{api: harness.NewCluster(t)}
	kubeconfig := func(token string) string {
		return fmt.Sprintf("contexts: [{name: c, context: {cluster: k, user: u}}]\nusers: [{name: u, user: {token: %s}}]\nclusters: [{name: k, cluster: {server: %q, certificate-authority-data: %s}}]",
			token, c.api.URL, base64.StdEncoding.EncodeToString([]byte(read(t, c.api.Path("tls.crt")))))
	}
	other, tokenFile, configFile := harness.NewWebTarget(t, true), harness.File(t, "the-gates-own"), harness.File(t, kubeconfig("the-gates-own"))
	c.World = harness.Start(t, options{Sections: c.api.Gate.Settings("prod", "kubernetes", strings.Replace(c.api.Account(), c.api.Path("token"), tokenFile, 1)) +
		other.Settings("other", "kubernetes", fmt.Sprintf("kubeconfig = %q", configFile))})
	c.grant()
	both := func(words string) {
		t.Helper()
		contains(t, c.send("GET", pods, "").Body, words)
		contains(t, other.Send("GET", pods, http.Header{"Authorization": {"Bearer " + c.Token}}, "").Body, words)
	}
	both("web-1")
	c.api.Write("token", "rotated")
	both("does not accept the gate's own credential")
	c.Host("doctor").Want(t, 1, "does not accept the gate's own credential")
	check(t, errors.Join(os.WriteFile(tokenFile, []byte("\ufeffrotated\r\n"), 0o600), os.WriteFile(configFile, []byte(kubeconfig("rotated")), 0o600)))
	both("web-1")
	check(t, errors.Join(os.WriteFile(tokenFile, nil, 0o600), os.Remove(configFile)))
	both("web-1")
}

// Both stay quiet for longer than the target's timeout.
func TestLogsAndWatchesShowEachLineAndEndWithTheGrant(t *testing.T) {
	c := startCluster(t, `timeout = "5s"`, options{})
	logs, watch := c.begin("logs", "-f", "web-2"), c.begin("get", "pods", "-w", "--output-watch-events")
	watch.Shows("web-2")
	c.awaitSummaries("get log of pod web-2 in shop → allowed")
	contains(t, c.send("GET", "/hang", "").Body, `"code":504`, "did not begin its answer")
	c.api.Write("pod.log", "first line\n")
	logs.Shows("first line")
	c.kubectl("delete", "pod", "web-1").Want(t, 0)
	watch.Shows("DELETED")
	c.revoke()
	equal(t, logs.Result().Exit, 1)
	contains(t, watch.Result().Stdout, "revoked by "+alice)
	c.awaitSummaries("get log of pod web-2 in shop → 200; cut: grant_revoked", "watch pods in shop → 200; cut: grant_revoked")
}

func TestPortForwardIsOneUseWhereItIsAllowed(t *testing.T) {
	c := startCluster(t, "port_forward = true", options{})
	var forwards []*harness.Running
	for _, sockets := range []string{"true", "false"} {
		port := harness.Port(t)
		cmd := c.api.Kubectl(c.Token, "port-forward", "--address", "127.0.0.1", "web-1", fmt.Sprint(port, ":80"))
		cmd.Env = append(cmd.Env, "KUBECTL_PORT_FORWARD_WEBSOCKETS="+sockets)
		forward := harness.Begin(t, cmd)
		forward.Shows("Forwarding from")
		conn := must(net.Dial("tcp", fmt.Sprint("127.0.0.1:", port)))(t)
		fmt.Fprintln(conn, "ping")
		equal(t, must(bufio.NewReader(conn).ReadString('\n'))(t), "ping\n")
		defer conn.Close()
		forwards = append(forwards, forward)
	}
	c.revoke()
	for _, forward := range forwards {
		forward.Result().Want(t, 1, "lost connection to pod")
	}
	c.awaitSummaries("port-forward to pod web-1 in shop → 101; cut: grant_revoked")
	equal(t, len(slices.DeleteFunc(c.Relayed(), func(u grant.JudgedUse) bool { return !u.Write })), 2)
}

func TestConnectFromIncidentToKubectl(t *testing.T) {
	c := startCluster(t, "", options{Manual: true, Postgres: true})
	c.Serve(events.Roles()...)
	b, temporary := enrolledBrowser(t, c.World), filepath.Join(t.TempDir(), "it's here")
	check(t, os.Mkdir(temporary, 0o700))
	term := terminal{t: t, home: t.TempDir(), env: []string{"TMPDIR=" + temporary, "SHELL=sh", harness.WithKubectl(t)}}
	approve := func(w *waiting) *waiting {
		b.Go("about:blank")
		b.Go(w.link)
		b.Click("main form > button")
		return w
	}
	approve(term.begin("login", "--server", c.Origin)).result().Want(t, 0)
	connect := []string{"connect", "prod", "--incident", "INC-7", "--reason", ask.Reason}
	term.run(connect...).Want(t, 1, "no access was requested", "SSL_CERT_FILE")
	equal(t, len(c.Messages(events.KindSession.All())), 0)

	term.env = append(term.env, "SSL_CERT_FILE="+c.api.Gate.Authority)
	shell := approve(term.begin(connect...))
	fmt.Fprintln(shell.in, `kubectl -n shop delete pod web-1; ls -l "$KUBECONFIG"`)
	eventually(t, shell.out.Has("-rw-------"))
	id := regexp.MustCompile(`session (\w{26})`).FindStringSubmatch(shell.err.String())[1]
	check(t, filepath.WalkDir(temporary, func(path string, _ fs.DirEntry, err error) error {
		content, _ := os.ReadFile(path)
		lacks(t, string(content), "bg_"+id)
		return err
	}))
	fmt.Fprintln(shell.in, "exit")
	shell.result().Want(t, 0, `pod "web-1" deleted`)
	contains(t, c.api.Audit(), `"breakglass-incident":["INC-7"]`)
	c.User(bob, "security").AwaitStatus(id, "revoked")
	equal(t, []bool{exists(term.home + "/.kube"), len(must(os.ReadDir(temporary))(t)) > 0}, []bool{false, false})
	eventually(t, func() error {
		shown := term.run("show", id).Stdout
		return errIf(!strings.Contains(shown, "delete pod web-1 in shop → 200") || !strings.Contains(shown, "which --search discovery lists"), "got %s", shown)
	})
}

func TestOnlyAQueryThatWasReadAndRecordedIsForwarded(t *testing.T) {
	c := startCluster(t, "", options{})
	upgrade := []string{"Connection", "Upgrade", "Upgrade", "websocket", "Sec-WebSocket-Version", "13", "Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ==", "Sec-WebSocket-Protocol", "v4.channel.k8s.io"}
	for _, padding := range []string{strings.Repeat("&", 10_000), "&a=1;b=2", "&a=%zz"} {
		conn := c.api.Gate.Dial()
		request := must(http.NewRequest(http.MethodGet, c.api.Gate.URL()+pods+"/web-1/exec?command=touch&command=ran&stdout=true"+padding, nil))(t)
		request.Header.Set("Authorization", "Bearer "+c.Token)
		for pair := range slices.Chunk(upgrade, 2) {
			request.Header.Set(pair[0], pair[1])
		}
		check(t, request.Write(conn))
		response, err := http.ReadResponse(bufio.NewReader(conn), request)
		check(t, err)
		contains(t, string(must(io.ReadAll(response.Body))(t)), "its query is malformed or has too many parts")
		response.Body.Close()
	}
	equal(t, exists(c.api.Path("ran")), false)

	c.send("DELETE", pods+"/web-2?dryRun=All", "")
	c.awaitSummaries("delete pod web-2 in shop, as a dry run → 200")
	c.send("DELETE", pods+"?labelSelector=app%3Dcheckout", "")
	c.send("PATCH", "/api/v1/namespaces/shop/secrets/db?fieldManager=me", `{"stringData":{"password":"hunter2"}}`, "Content-Type", "application/merge-patch+json")
	recorded := c.admin.Recorded(c.SessionID)
	contains(t, recorded, "DELETE "+pods+"?labelSelector=app%3Dcheckout", "secrets/db?fieldManager=me", "[not recorded, since it holds a secret]")
	lacks(t, recorded+c.Host("export").Stdout, "hunter2")
}
