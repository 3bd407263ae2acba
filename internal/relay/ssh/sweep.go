package ssh

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/relay"
)

// usualMaxSessions is sshd's default. A connection with that many has no session left in which to sweep.
const usualMaxSessions = 10

// A process is one on a Linux host. Its start tells it from another with the same id, on this host or any other.
type process struct{ id, start uint64 }

const (
	// identifyScript prints the id and the start of the sshd that runs it.
	identifyScript = `exec sh -c 'echo $PPID $(cut -d" " -f22 /proc/$PPID/stat)' </dev/null 2>/dev/null`

	// sweepScript signals every process in the sessions that one sshd's children lead. A daemon has left those.
	// It is given that sshd's id, and a test that it is the right process. Where that test fails, as when hidepid hides
	// sshd, a child counts only if it has this very connection in its environment.
	sweepScript = `exec sh -c 'sshd=%s; [ $sshd != 1 ] || exit; sure=false; %s && sure=true; pids() { grep -lE "$1" /proc/[0-9]*/stat | cut -d/ -f3; }; ` +
		`leaders=; for p in $(pids "\) . $sshd "); do [ $p != $$ ] && ` +
		`{ $sure || grep -qzxF "SSH_CONNECTION=$SSH_CONNECTION" /proc/$p/environ; } && leaders="$leaders|$p"; done; ` +
		`[ -n "$leaders" ] || exit; signal() { kill -s $1 $(pids "\) . [0-9]+ [0-9]+ (${leaders#|}) "); }; ` +
		`signal HUP; signal TERM; sleep 0.2; signal KILL; signal KILL' </dev/null >/dev/null 2>&1`

	// If sshd has gone by the time that the script runs, its parent is init, or another that adopts orphans.
	parentIsSSHD = `grep -q ^sshd /proc/$sshd/comm`
	startedAt    = `[ "$(cut -d" " -f22 /proc/$sshd/stat)" = %d ]`
)

func isOpenSSH(host gossh.Conn) bool {
	return strings.HasPrefix(string(host.ServerVersion()), "SSH-2.0-OpenSSH")
}

// sweep ends all of the connection's commands by running one more. sshd signals only a process group whose leader lives,
// and OpenSSH 9.2 none of root's. If the connection takes no more commands, it runs on a second one.
func (s *conn) sweep() {
	const timeout, secondTimeout = 500 * time.Millisecond, 2 * time.Second
	host, sshd := s.host.WithoutPermit(), s.hostProcess.Load()
	if !isOpenSSH(host) {
		return
	}
	if _, refused := s.runOwn(host, fmt.Sprintf(sweepScript, "$PPID", parentIsSSHD), timeout); !refused || sshd == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), secondTimeout)
	defer cancel()
	second, err := s.dial(ctx)
	if err != nil {
		return // each channel reports that its command may still be running
	}
	defer second.Close()
	defer relay.CloseWhenDone(ctx, second)()
	s.runOwn(second, fmt.Sprintf(sweepScript, fmt.Sprint(sshd.id), fmt.Sprintf(startedAt, sshd.start)), secondTimeout)
}

// identifyHostProcess uses the connection's last session, before the client takes that.
func (s *conn) identifyHostProcess() {
	host := s.host.WithoutPermit()
	if !isOpenSSH(host) {
		return
	}
	output, _ := s.runOwn(host, identifyScript, 5*time.Second)
	lines := strings.Split(strings.TrimSpace(output), "\n") // a login script may have printed others first
	var sshd process
	if _, err := fmt.Sscan(lines[len(lines)-1], &sshd.id, &sshd.start); err == nil && sshd.id > 1 {
		s.hostProcess.Store(&sshd)
	}
	s.hostHasLeft() // sshd has freed the session by the time that it answers
}

// runOwn runs one of the gate's own scripts, and waits at most so long. refused means that the host gave it no session.
func (s *conn) runOwn(host gossh.Conn, script string, timeout time.Duration) (output string, refused bool) {
	type result struct {
		output  []byte
		refused bool
	}
	done := make(chan result, 1)
	s.relayConn.Go(func() {
		session, requests, err := host.OpenChannel("session", nil)
		if err != nil {
			done <- result{refused: true}
			return
		}
		var r result
		defer func() { done <- r }()
		defer session.Close()
		if started, _ := session.SendRequest("exec", true, gossh.Marshal(oneText{script})); started { // the host may have gone
			_ = session.CloseWrite()
			closed := s.relayConn.Go(func() { gossh.DiscardRequests(requests) })
			r.output, _ = io.ReadAll(io.LimitReader(session, 64<<10))
			<-closed
		}
	})
	select {
	case r := <-done:
		return string(r.output), r.refused
	case <-time.After(timeout):
		return "", false
	}
}
