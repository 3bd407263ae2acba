package test

import (
	"net/http"
	"strings"
	"testing"

	"golang.org/x/net/websocket"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

func (c *cluster) shell(args ...string) *harness.Running {
	if args == nil {
		args = []string{"exec", "-it", "web-1", "--", "sh"}
	}
	shell := harness.Begin(c.T, harness.InTerminal(c.T, c.api.Kubectl(c.Token, args...)))
	shell.Shows("can be watched live, and what it shows is recorded")
	shell.Type("echo re''ady", "ready")
	return shell
}

func (c *cluster) execBySocket(query string, protocols ...string) *websocket.Conn {
	config := must(websocket.NewConfig("wss://"+c.api.Gate.Address()+pods+"/web-1/exec?"+query, c.api.Gate.URL()))(c.T)
	config.Protocol, config.Header = protocols, http.Header{"Authorization": {"Bearer " + c.Token}}
	return must(websocket.NewClient(config, c.api.Gate.Dial()))(c.T)
}

func TestExecIsRecordedLikeACommand(t *testing.T) {
	c := startCluster(t, "", options{Sections: "[gate]\nrecord_query = true\n"})
	piped := c.api.Kubectl(c.Token, "exec", "-i", "web-1", "--", "sh", "-c", "cat; echo it\\'s private >&2; exit 3")
	input := "piped \xff" + strings.Repeat("x", 3<<20)
	piped.Stdin = strings.NewReader(input)
	result := harness.Finish(t, piped).Want(t, 3, "it's private")
	equal(t, result.Stdout == input, true)
	c.kubectl("exec", "web-1", "--", "/no/such/program").Want(t, 1, "no such file")
	c.awaitSummaries("exec sh in pod web-1 in shop → exit 3", "exec /no/such/program in pod web-1 in shop → failed")
	contains(t, c.admin.Recorded(c.SessionID), `sh -c 'cat; echo it\\'\\''s private >&2; exit 3'  # pod web-1 in shop`, `"stream":"stderr","text":"it's private`, `"type":"cut"`, `"bytes":3145735`)
	lacks(t, c.Host("export").Stdout, "private")

	// A client that offers only the older protocol, and one that the gate cannot read.
	socket := c.execBySocket("command=cat&stdin=true&stdout=true", "base64.channel.k8s.io", "v4.channel.k8s.io")
	check(t, websocket.Message.Send(socket, []byte("\x00by version four")))
	for echo := ""; echo != "\x01by version four"; {
		check(t, websocket.Message.Receive(socket, &echo))
	}
	_ = websocket.Message.Send(socket, make([]byte, 1<<20+1)) // it may be cut before the end
	c.awaitSummaries("exec cat in pod web-1 in shop → cut: a WebSocket message was malformed, or over 1 MiB; it may still be running")
	contains(t, c.admin.Recorded(c.SessionID), `"stream":"stdin","text":"by version four"`)
}

// kubectl pings every 5 s, also when the cluster has closed and the gate has yet to read the last of its output.
func TestPingsCostAnExecNoneOfItsOutput(t *testing.T) {
	c := startCluster(t, "", options{})
	socket := c.execBySocket("command=head&command=-c8000000&command=/dev/zero&stdout=true", "v5.channel.k8s.io")
	socket.PayloadType = websocket.PingFrame
	received, message := 0, ""
	for !strings.HasPrefix(message, "\x03") {
		check(t, websocket.Message.Receive(socket, &message))
		if output, ok := strings.CutPrefix(message, "\x01"); ok {
			received += len(output)
			_, _ = socket.Write([]byte("ping")) // the gate may have finished
		}
	}
	contains(t, message, "Success")
	equal(t, received, 8_000_000)
}

func TestExecAndAttachArePlayedLikeATerminal(t *testing.T) {
	c := startCluster(t, "", options{Postgres: true})
	for _, args := range [][]string{nil, {"attach", "-it", "web-2"}} {
		shell := c.shell(args...)
		shell.Type("until stty size | grep 100; do sleep 0.05; done; stty -echo; echo ask''ed; read p; stty echo; echo got ${#p} für 中文", "30 100", "asked")
		shell.Type("hunter2", "got 7 für 中文")
		shell.Type("exit 4")
		shell.Result().Want(t, 4)
	}
	c.awaitSummaries("exec sh in pod web-1 in shop → exit 4", "attach to pod web-2 in shop → exit 4")
	recorded := c.admin.Recorded(c.SessionID)
	contains(t, recorded, `"r","100x30"`, `"title":"pod web-2 in shop, container app"`)
	lacks(t, recorded, "hunter2")

	c.admin.AwaitUses(c.SessionID, len(c.Relayed()))
	b := harness.NewBrowser(t).As(bob, "security")
	b.Go(c.Origin + "/sessions/" + c.SessionID)
	b.Click("#uses a[href*='/recordings/']")
	b.Click("#play")
	b.Until(`document.querySelector(".screen").textContent.includes("got 7 für")`)
}

func TestRevokeEndsAnExec(t *testing.T) {
	c := startCluster(t, "", options{})
	shell := c.shell()
	shell.Type(`sh -c 'echo "process $$."; exec sleep 600'`)
	interrupted := processOf(t, shell)
	command := c.begin("exec", "web-2", "--", "sh", "-c", stubbornCommand)
	survivor := processOf(t, command)
	defer kill(survivor)

	c.revoke()
	shell.Result().Want(t, 1, "revoked by "+alice+": not expected")
	command.Result().Want(t, 1, "revoked by "+alice+": not expected")
	awaitGone(t, interrupted)
	c.Await(c.Postmark, "could not stop work that a grant started on prod", "Kubernetes has no way to stop a command")
	c.awaitSummaries("exec sh in pod web-2 in shop → cut: grant_revoked; it may still be running")
}

func TestExecIsHeldAndNothingTypedAfterARevokeRuns(t *testing.T) {
	c := startCluster(t, "", options{Manual: true})
	c.Serve(events.API, events.Alerter, events.Granter)
	link := harness.NewLink(t, c.NATS().URL)
	c.ServeVia(link.Addr(), events.Gate)
	c.grant()
	held, late := c.shell(), c.shell()
	mend := link.Freeze()
	held.Type("echo he''ld", "nothing passes unrecorded")
	lacks(t, held.String(), "held")
	mend()
	held.Shows("held")

	mend = link.Freeze()
	c.revoke()
	late.Type("touch late", "nothing passes unrecorded")
	mend()
	late.Result().Want(t, 1, "revoked by")
	c.admin.Recorded(c.SessionID)
	equal(t, exists(c.api.Path("late")), false)
}

func TestExecsThatASilentLogCutAreReportedWhenItIsBack(t *testing.T) {
	c := startCluster(t, "", options{})
	first, second := c.begin("exec", "web-1", "--", "sh", "-c", stubbornCommand), c.begin("exec", "web-2", "--", "sh", "-c", stubbornCommand)
	defer kill(processOf(t, first))
	defer kill(processOf(t, second))
	c.StopNATS()
	c.kubectl("exec", "web-1", "--", "id").Want(t, 1, "NATS")
	first.Result().Want(t, 1, "silent for 30s")
	second.Result().Want(t, 1, "silent for 30s")
	eventually(t, c.Logs.Has("the end of a recording could not be stored"))
	c.StartNATS()
	for _, pod := range []string{"web-1", "web-2"} {
		c.Await(c.Postmark, "could not stop work that a grant started on prod", "pod "+pod)
		c.awaitSummaries("exec sh in pod " + pod + " in shop → cut: unavailable; it may still be running")
	}
}

func TestGatesOwnRefusalOfAnExecIsNotHiddenByKubectlsSecondTry(t *testing.T) {
	c := startCluster(t, "", options{Sections: "[recordings]\nmax_per_grant = \"64KiB\"\n"})
	c.kubectl("exec", "web-1", "--", "echo", strings.Repeat("x", 70<<10)).Want(t, 1, "recording quota")
}
