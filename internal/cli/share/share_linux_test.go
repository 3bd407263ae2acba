package share

import (
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"
)

// as runs f on a thread of its own, with another effective user.
func as(t *testing.T, uid int, f func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // the thread ends with the goroutine
		const unchanged = ^uintptr(0)
		if _, _, errno := syscall.RawSyscall(syscall.SYS_SETRESUID, unchanged, uintptr(uid), unchanged); errno != 0 {
			t.Error(errno)
			return
		}
		f()
	}()
	<-done
}

// The modes are opened wide, so that only the check of the peer is left. Only root can act as another user.
func TestTokenPassesOnlyBetweenProcessesOfOneUser(t *testing.T) {
	users := []int{os.Geteuid()}
	if os.Geteuid() == 0 {
		users = append(users, 65534)
	}
	for _, uid := range users {
		f := newFolder(t)
		holder := must(f.Offer(first, false))(t)
		defer holder.listener.Close()
		offered, planted := holder.listener.Addr().String(), f.path(second.key(), "planted")
		for _, path := range []string{filepath.Dir(string(f)), string(f), offered} {
			must(0, os.Chmod(path, 0o777))(t)
		}
		var (
			conn               net.Conn
			listener           *net.UnixListener
			dialErr, listenErr error
		)
		as(t, uid, func() {
			conn, dialErr = net.Dial("unix", offered)
			listener, listenErr = net.ListenUnix("unix", &net.UnixAddr{Name: planted})
		})
		defer must(conn, dialErr)(t).Close()
		defer must(listener, listenErr)(t).Close()
		go (&Holder{grant: second, listener: listener}).serve()

		given := must(io.ReadAll(conn))(t)
		plant := peer{conn: must(net.DialUnix("unix", nil, &net.UnixAddr{Name: planted}))(t)}
		defer plant.conn.Close()
		taken := plant.read(time.Now().Add(time.Minute))
		if isOwn := uid == os.Geteuid(); (len(given) > 0) != isOwn || (taken == second) != isOwn {
			t.Errorf("user %d was given %q, and gave %v", uid, given, taken)
		}
	}
}
