package share

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

var (
	first  = Grant{"https://glass.example.com", "bg_01ARZ3NDEKTSV4RRFFQ69G5FAV_" + strings.Repeat("a", 64)}
	second = Grant{"https://glass.example.com", "bg_01ARZ3NDEKTSV4RRFFQ69G5FAW_" + strings.Repeat("b", 64)}
)

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func newFolder(t *testing.T) Folder {
	parent := must(os.MkdirTemp("/tmp", "share-"))(t) // a socket's path must be short
	t.Cleanup(func() { os.RemoveAll(parent) })
	return Folder(filepath.Join(parent, "held"))
}

func wantListed(t *testing.T, f Folder, grants, silent int) {
	t.Helper()
	if listed, quiet, err := f.List(); len(listed) != grants || quiet != silent || err != nil {
		t.Fatalf("got %v, %d silent, %v", listed, quiet, err)
	}
}

func TestGrantOutlivesItsFirstHolder(t *testing.T) {
	f := newFolder(t)
	wantListed(t, f, 0, 0)
	offered, other := must(f.Offer(first, false))(t), must(f.Offer(second, true))(t)
	joined := must(f.Join(first, false))(t)
	wantListed(t, f, 2, 0)
	if others, _ := offered.Leave(); others != 1 {
		t.Errorf("%d others", others)
	}
	wantListed(t, f, 2, 0)
	if others, isKept := joined.Leave(); others != 0 || isKept {
		t.Errorf("%d others, kept %v", others, isKept)
	}
	if _, err := f.Join(first, false); !errors.Is(err, ErrNotHeld) {
		t.Errorf("got %v", err)
	}
	last := must(f.Join(second, false))(t)
	other.Leave()
	if _, isKept := last.Leave(); !isKept {
		t.Error("--keep was forgotten when its command ended")
	}
	if _, err := os.Stat(string(f)); err == nil {
		t.Error("the folder is left")
	}
}

func TestExactlyOneHolderIsTheLast(t *testing.T) {
	f := newFolder(t)
	for range 30 {
		holders := []*Holder{must(f.Offer(first, false))(t), must(f.Join(first, false))(t)}
		var (
			wg    sync.WaitGroup
			lasts atomic.Int32
		)
		leave := func(h *Holder) {
			if others, _ := h.Leave(); others == 0 {
				lasts.Add(1)
			}
		}
		for _, h := range holders {
			wg.Go(func() { leave(h) })
			wg.Go(func() {
				if late, err := f.Join(first, false); err == nil {
					leave(late)
				}
			})
		}
		wg.Wait()
		if lasts.Load() != 1 {
			t.Fatalf("%d were the last", lasts.Load())
		}
	}
}

func TestSuspendedHolderCountsAndKilledOneDoesNot(t *testing.T) {
	f := newFolder(t)
	holder := must(f.Offer(first, false))(t)
	suspended := must(net.ListenUnix("unix", &net.UnixAddr{Name: f.path(first.key(), "other")}))(t)
	wantListed(t, f, 1, 1)
	if others, _ := holder.Leave(); others != 1 {
		t.Errorf("%d others", others)
	}
	suspended.SetUnlinkOnClose(false)
	suspended.Close()
	wantListed(t, f, 0, 0)
	if _, err := os.Stat(string(f)); err == nil {
		t.Error("the dead socket is left")
	}
}

func TestFolderMustBePrivate(t *testing.T) {
	plants := map[string]func(path string) error{
		"open to others": func(path string) error { return errors.Join(os.Mkdir(path, 0o700), os.Chmod(path, 0o777)) },
		"a link":         func(path string) error { return os.Symlink(filepath.Dir(path), path) },
		"a file":         func(path string) error { return os.WriteFile(path, nil, 0o700) },
	}
	if os.Geteuid() == 0 {
		plants["another user's"] = func(path string) error { return errors.Join(os.Mkdir(path, 0o700), os.Chown(path, 65534, 65534)) }
	}
	for name, plant := range plants {
		f := newFolder(t)
		must(0, plant(string(f)))(t)
		_, _, unlisted := f.List()
		if _, err := f.Offer(first, false); !errors.Is(err, errNotPrivate) || !errors.Is(unlisted, errNotPrivate) {
			t.Errorf("%s: got %v and %v", name, err, unlisted)
		}
	}
}
