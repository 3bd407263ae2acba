package test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

// stubbornCommand ignores all that can be ignored, and says which process it is.
const stubbornCommand = `trap "" HUP TERM INT PIPE; echo "process $$."; while :; do sleep 0.1; done`

func processOf(t testing.TB, r *harness.Running) (pid int) {
	eventually(t, func() (err error) {
		pid, err = strconv.Atoi(strings.Trim(regexp.MustCompile(`process \d+\.`).FindString(r.String()), "proces ."))
		return err
	})
	return pid
}

func awaitGone(t testing.TB, pids ...int) {
	t.Helper()
	for _, pid := range pids {
		eventually(t, func() error { return errIf(syscall.Kill(pid, 0) == nil, "process %d still runs", pid) })
	}
}

func kill(pid int) { _ = syscall.Kill(pid, syscall.SIGKILL) }

func exists(path string) bool { return errOf(os.Stat(path)) == nil }

func TestRevokeEndsShellsAndCommands(t *testing.T) {
	forEachAccount(t, options{}, func(t *testing.T, f fleet) {
		shell, command, files := f.shell(), f.begin(f.remote(), stubbornCommand), harness.Begin(t, f.host.Tool(f.Token, "sftp", f.remote()))
		shell.Type(`sh -c 'echo "process $$."; exec sleep 600'`)
		files.Type("pwd", "Remote working directory")
		other := f
		other.Access = f.admin.Granted()
		bystander := other.begin(f.remote(), stubbornCommand)
		ended, spared := []int{processOf(t, shell), processOf(t, command)}, processOf(t, bystander)

		f.revoke()
		shell.Result().Want(t, 255, "revoked by "+alice+": not expected")
		command.Result().Want(t, 255, "revoked by "+alice+": not expected")
		files.Shows("revoked by " + alice)
		awaitGone(t, ended...)
		f.AwaitRelayed("trap [and more] → cut: grant_revoked; signal KILL", "CONNECT → ended: grant_revoked")
		contains(t, f.admin.Recorded(f.SessionID), "not expected")
		lacks(t, f.Logs.String(), "could not be stopped")
		check(t, syscall.Kill(spared, 0))

		bystander.Kill()
		awaitGone(t, spared)
	})
}

func TestRevokeEndsWhatACommandStartedButNoDaemon(t *testing.T) {
	const child = `sh -c 'trap "" TERM; echo "process $$."; exec sleep 600 >/dev/null 2>&1'`
	forEachAccount(t, options{}, func(t *testing.T, f fleet) {
		var children []int
		for _, command := range [][]string{{"nohup " + child + "; echo"}, {"timeout 600 " + child + "; echo"}, {"-tt", `trap "" HUP; ` + child + "; echo"}} {
			children = append(children, processOf(t, f.begin(append([]string{f.remote()}, command...)...)))
		}
		daemon := processOf(t, f.begin(f.remote(), "setsid "+child+"; sleep 600"))
		defer kill(daemon)
		f.revoke()
		awaitGone(t, children...)
		f.admin.Recorded(f.SessionID)
		check(t, syscall.Kill(daemon, 0))
		lacks(t, f.Logs.String(), "could not be stopped")
	})
}

func TestOpsIsToldOfWhatOutlivesItsCommand(t *testing.T) {
	f := startFleet(t, options{})
	orphan := processOf(t, f.begin(f.remote(), `sh -c 'while kill -0 $0; do sleep 0.05; done; echo "process $$."; exec sleep 600' $$ 2>/dev/null &`))
	defer kill(orphan)
	f.revoke()
	f.Await(f.Postmark, "could not stop work that a grant started on fleet")
}

func TestCommandEndsWhenItsReaderHasGone(t *testing.T) {
	f := startFleet(t, options{})
	cmd := f.host.Tool(f.Token, "ssh", f.remote(), "while echo x; do sleep 0.05; done")
	output := must(cmd.StdoutPipe())(t)
	check(t, cmd.Start())
	must(output.Read([]byte{0}))(t)
	output.Close()
	f.AwaitRelayed("while [and more] → signal PIPE")
	_ = cmd.Wait()
}

func TestOpsIsToldOfACommandThatCannotBeEnded(t *testing.T) {
	t.Parallel()
	accounts := harness.Accounts(t)
	f := newFleet(t, accounts[len(accounts)-1], options{}, `ForceCommand [ "$SSH_ORIGINAL_COMMAND" = anything ] || exit; `+stubbornCommand) // sshd passes no signal to such a one
	pid := processOf(t, f.begin(f.remote(), "anything"))
	defer kill(pid)
	f.revoke()
	f.Await(f.Postmark, "could not stop work that a grant started on fleet", f.host.User())
	f.AwaitRelayed("anything → cut: grant_revoked; it may still be running")
}

// The gate is kept from hearing of the revoke until the line has been typed.
func TestLineTypedAfterARevokeDoesNotRun(t *testing.T) {
	f := startFleet(t, options{Manual: true})
	f.Serve(events.API, events.Alerter, events.Granter)
	link := harness.NewLink(t, f.NATS().URL)
	f.ServeVia(link.Addr(), events.Gate)
	f.grant()
	shell, piped := f.shell(), f.begin("-T", f.remote())
	piped.Type("echo ready", "ready")
	mend := link.Freeze()
	f.revoke()
	piped.Type("touch " + f.host.Path("late"))
	shell.Type("touch "+f.host.Path("late"), "nothing passes unrecorded")
	mend()
	shell.Result().Want(t, 255, "revoked by")
	piped.Result().Want(t, 255, "revoked by")
	f.admin.Recorded(f.SessionID)
	equal(t, exists(f.host.Path("late")), false)
}

func TestShellIsHeldBothWaysWhileTheLogIsSilent(t *testing.T) {
	f := startFleet(t, options{})
	watcher, typist := f.shell(), f.shell()
	watcher.Type(fmt.Sprintf("echo wai''ting; until [ -e %s ]; do sleep 0.05; done; echo out''put; touch %s", f.host.Path("go"), f.host.Path("said")), "waiting")
	f.StopNATS()
	must(f.host.Home.WriteFile("go", ""))(t)
	typist.Type("touch "+f.host.Path("typed")+"; echo do''ne", "nothing passes unrecorded")
	watcher.Shows("nothing passes unrecorded")
	f.run("ssh", "", f.remote(), "true").Want(t, 255, "NATS")
	equal(t, []bool{exists(f.host.Path("said")), exists(f.host.Path("typed"))}, []bool{true, false})
	lacks(t, watcher.String(), "output")
	f.StartNATS()
	watcher.Shows("output")
	typist.Shows("done")
	for _, shell := range []*harness.Running{watcher, typist} {
		shell.Type("exit")
		shell.Result().Want(t, 0)
	}
	equal(t, strings.Count(f.admin.Recorded(f.SessionID), "output"), 1)
	f.Host("verify").Want(t, 0)
}

func TestKilledGateHasRecordedAllThatWasShown(t *testing.T) {
	f := newFleet(t, harness.Accounts(t)[0], options{Manual: true}, "")
	f.Serve(events.API, events.Alerter, events.Granter)
	gate := f.Spawn(events.Gate)
	f.grant()
	counter := f.begin("-tt", f.remote(), `i=0; while echo "<$((i+=1))>"; do :; done`)
	counter.Shows("<20000>")
	gate.Kill()
	shown := regexp.MustCompile(`<(\d+)>`).FindAllStringSubmatch(counter.Result().Stdout, -1)
	played := terminalText(t, f.admin.RecordedSoFar(f.SessionID))
	contains(t, played, "<1>\r\n<2>", shown[len(shown)-1][0])
	f.Host("verify").Want(t, 0)
}

func TestFloodMeetsTheGrantsLimit(t *testing.T) {
	f := newFleet(t, harness.Accounts(t)[0], options{Sections: "[recordings]\nmax_per_grant = \"4MiB\""}, "")
	other := f
	other.Access = f.admin.Granted()
	bystander := other.shell()
	flood := f.run("ssh", "", "-tt", f.remote(), "yes").Want(t, 255)
	contains(t, flood.Stderr, "recording quota")
	equal(t, strings.Count(flood.Stdout, "y\r") <= strings.Count(terminalText(t, f.admin.Recorded(f.SessionID)), "y\r"), true)
	f.Await(f.Postmark, "it has recorded 4 MiB")
	bystander.Type("echo st''ill", "still")
}

func TestTerminalIsToldOfTheGrantsEndAndOfTheGates(t *testing.T) {
	f := startFleet(t, options{Manual: true})
	f.Main = f.Spawn(events.API, events.Gate)
	admin := f.Admin(alice)
	f.Access = admin.Expiring(harness.Leeway)
	brief := f.shell()
	f.Access = admin.ExpiringAfter(6*time.Minute, 5*time.Minute+harness.Leeway)
	long := f.shell()
	brief.Result().Want(t, 255, "expired at")
	long.Shows("the grant ends in 5 min", "breakglass extend "+f.SessionID)
	check(t, errors.Join(f.Main.Cmd.Process.Signal(syscall.SIGTERM), f.Main.Cmd.Wait()))
	long.Result().Want(t, 255, "this gate is stopping")
}

func TestLastOutputOfAHostThatGoesAwayArrives(t *testing.T) {
	f := startFleet(t, options{Manual: true})
	f.Serve(events.API, events.Alerter, events.Granter)
	link := harness.NewLink(t, f.NATS().URL)
	f.ServeVia(link.Addr(), events.Gate)
	f.grant()
	command := f.begin(f.remote(), fmt.Sprintf(`echo "process $PPID."; until [ -e %s ]; do sleep 0.05; done; seq 100000; sleep 0.5; kill $PPID`, f.host.Path("go")))
	sshd, mend := processOf(t, command), link.Freeze()
	must(f.host.Home.WriteFile("go", ""))(t)
	awaitGone(t, sshd)
	mend()
	command.Result().Want(t, 255, "99999\n100000\n", "the host closed the connection")
}

// The time to log in is the longest time-out of all.
func TestSilentCommandOutlastsAStranger(t *testing.T) {
	f := startFleet(t, options{})
	silent := f.begin(f.remote(), "echo ready; read line; echo got $line")
	silent.Shows("ready")
	stranger := must(net.Dial("tcp", fmt.Sprint("127.0.0.1:", f.host.GatePort)))(t)
	defer stranger.Close()
	contains(t, string(must(io.ReadAll(stranger))(t)), " breakglass\r\n")
	silent.Type("word")
	silent.Result().Want(t, 0, "got word")
}

func testShellSurvivesAnElection(t *testing.T) {
	top := harness.NewTopology(t, true)
	host, _ := withFleet(t, top, "gate-1")
	roles := []string{"api-1", "alerter-1", "granter-1", "gate-1"}
	top.Up(slices.Concat(harness.NATSNodes, roles, []string{"front"})...)
	top.Healthy(roles...)
	f := fleet{worldWithGrant{World: top.World, Access: top.OnCall().Granted()}, host}
	eventually(t, func() error {
		return errIf(f.run("ssh", "", f.remote(), "true").Exit != 0, "the recordings are not there yet")
	})
	shell := f.shell()
	shell.Type("n=1; echo be''fore", "before")
	top.Kill(top.Leader())
	shell.Type("echo after $((n+=1))", "after 2")
	shell.Type("exit $n")
	shell.Result().Want(t, 2)
}

// That many is sshd's default MaxSessions, so the connection has no session left for the gate's own command.
func TestRevokeEndsTenCommandsOnOneConnection(t *testing.T) {
	forEachAccount(t, options{}, func(t *testing.T, f fleet) {
		conn := f.host.Dial(f.Token)
		var pids []int
		for range 10 {
			session := must(conn.NewSession())(t)
			output := must(session.StdoutPipe())(t)
			check(t, session.Start(`nohup sh -c 'trap "" TERM; echo $$; exec sleep 600 >/dev/null' 2>/dev/null; echo`))
			var pid int
			must(fmt.Fscan(output, &pid))(t)
			defer kill(pid)
			pids = append(pids, pid)
		}
		f.revoke()
		awaitGone(t, pids...)
	})
}

func TestACommandWithNoEnvironmentEndsWithItsClient(t *testing.T) {
	forEachAccount(t, options{}, func(t *testing.T, f fleet) {
		command := f.begin(f.remote(), "exec env -i /bin/sh "+must(f.host.Home.WriteFile("job.sh", stubbornCommand))(t))
		pid := processOf(t, command)
		defer kill(pid)
		command.Kill()
		awaitGone(t, pid)
		f.admin.Recorded(f.SessionID)
		lacks(t, f.Logs.String(), "could not be stopped")
	})
}

func TestOpsIsToldOfACommandThatOutlivesItsClient(t *testing.T) {
	t.Parallel()
	accounts := harness.Accounts(t)
	f := newFleet(t, accounts[len(accounts)-1], options{}, `ForceCommand [ "$SSH_ORIGINAL_COMMAND" = anything ] || exit; `+stubbornCommand)
	command := f.begin(f.remote(), "anything")
	defer kill(processOf(t, command))
	command.Kill()
	f.Await(f.Postmark, "could not stop work that a grant started on fleet", f.host.User())
}
