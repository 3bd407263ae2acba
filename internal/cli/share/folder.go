package share

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// A Folder holds the sockets of one user. It exists only while it has some.
type Folder string

// keepMark ends the name of an empty file, which says that a holder of the grant was started with --keep.
const keepMark = "keep"

// UserFolder returns the folder of the user who runs this process.
func UserFolder() Folder {
	// A socket's whole path may have about 100 bytes.
	const maxParent = 64
	name := fmt.Sprint("breakglass-", os.Geteuid())
	// After su, XDG_RUNTIME_DIR may still name the previous user's folder.
	if runtime := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(runtime) && len(runtime) <= maxParent {
		if info, err := os.Stat(runtime); err == nil && isOwn(info) {
			return Folder(filepath.Join(runtime, name))
		}
	}
	if temporary := os.TempDir(); filepath.IsAbs(temporary) && len(temporary) <= maxParent {
		return Folder(filepath.Join(temporary, name))
	}
	return Folder(filepath.Join("/tmp", name))
}

func isOwn(info os.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && int(stat.Uid) == os.Geteuid()
}

func (f Folder) path(key, suffix string) string { return filepath.Join(string(f), key+"."+suffix) }

var errBusy = errors.New("another breakglass command has locked it, and may be suspended")

// lock creates the folder if need be, and locks it. unlock removes it if it is empty.
func (f Folder) lock() (unlock func(), err error) {
	for deadline := time.Now().Add(3 * time.Second); ; time.Sleep(2 * time.Millisecond) {
		dir, err := f.tryLock()
		if err == nil {
			return func() {
				_ = os.Remove(string(f)) // it fails while there are sockets
				dir.Close()
			}, nil
		}
		if !errors.Is(err, errBusy) || time.Now().After(deadline) {
			return nil, fmt.Errorf("the folder %s cannot be used: %w", f, err)
		}
	}
}

func (f Folder) tryLock() (*os.File, error) {
	if err := os.Mkdir(string(f), 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return nil, err
	}
	dir, err := os.OpenFile(string(f), os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if errors.Is(err, os.ErrNotExist) { // the previous holder of the lock has just removed it
		return nil, errBusy
	}
	if err != nil {
		return nil, errNotPrivate
	}
	if err := f.checkAndLock(dir); err != nil {
		dir.Close()
		return nil, err
	}
	return dir, nil
}

var errNotPrivate = errors.New("it is not a folder of your own with mode 0700; remove it, or set XDG_RUNTIME_DIR to a private folder")

func (f Folder) checkAndLock(dir *os.File) error {
	opened, err := dir.Stat()
	if err != nil {
		return err
	}
	if !isOwn(opened) || opened.Mode().Perm() != 0o700 {
		return errNotPrivate
	}
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		return errBusy
	} else if err != nil {
		return err
	}
	if current, err := os.Lstat(string(f)); err != nil || !os.SameFile(opened, current) {
		return errBusy // it was removed while this process waited
	}
	return nil
}

// A peer is a holder. Its conn is nil if it is alive, but accepts no more connections.
type peer struct {
	key  string
	conn *net.UnixConn
}

type peers []peer

func (ps peers) close() {
	for _, p := range ps {
		if p.conn != nil {
			p.conn.Close()
		}
	}
}

// dialPeers connects to every holder, and removes what dead ones have left. The caller holds the lock.
func (f Folder) dialPeers() (alive peers, err error) {
	entries, err := os.ReadDir(string(f))
	var marks []string
	for _, entry := range entries {
		key, suffix, _ := strings.Cut(entry.Name(), ".")
		if suffix == keepMark {
			marks = append(marks, key)
		}
		if entry.Type() != os.ModeSocket {
			continue
		}
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: f.path(key, suffix)})
		if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(f.path(key, suffix)) // if it stays, it still counts as dead
		} else if !errors.Is(err, os.ErrNotExist) {
			alive = append(alive, peer{key, conn})
		}
	}
	for _, key := range marks {
		if !slices.ContainsFunc(alive, func(p peer) bool { return p.key == key }) {
			_ = os.Remove(f.path(key, keepMark)) // nobody holds that grant any more
		}
	}
	return alive, err
}

// countHolders counts suspended holders too. The caller holds the lock.
func (f Folder) countHolders(g Grant) (n int, err error) {
	alive, err := f.dialPeers()
	defer alive.close()
	for _, p := range alive {
		if p.key == g.key() {
			n++
		}
	}
	return n, err
}

// isSameUser asks the kernel who is at the other end. The folder's mode alone would let root in.
func isSameUser(conn *net.UnixConn) (same bool) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	err = raw.Control(func(fd uintptr) {
		uid, err := peerUID(int(fd))
		same = err == nil && uid == os.Geteuid()
	})
	return same && err == nil
}
