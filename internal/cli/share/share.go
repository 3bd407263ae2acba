// Package share lets one user's commands on one machine share a grant, without putting its token on disk.
//
// Each command that holds a grant listens on a Unix socket in a private folder, and gives the token to any process of
// the same user that connects. The last holder to leave is the one that revokes. A socket that refuses connections
// was left by a process that was killed, and is removed.
//
// Joining and leaving happen under a lock on the folder. So nobody joins a grant that its last holder is about to
// revoke, and of two holders that leave at once, exactly one is the last.
package share

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"time"

	"github.com/breakglass/breakglass/internal/grant"
)

const answerTimeout = time.Second

// A Grant is what a holder offers.
type Grant struct {
	Server string `json:"server"`
	Token  string `json:"token"`
}

// Session returns the id of the grant's session, or "" if the token is malformed.
func (g Grant) Session() string {
	id, _ := grant.TokenSession(g.Token)
	return id
}

// key starts the names of the grant's files. It is taken from the token's hash, so that the holders of a token that a
// claim has replaced are counted apart. It is short because a socket's path must be.
func (g Grant) key() string {
	hash := grant.HashToken(g.Token)
	return hash[len(hash)-10:]
}

// List returns the grants that are held. silent counts the holders that did not answer, such as one suspended with Ctrl-Z.
func (f Folder) List() (grants []Grant, silent int, err error) {
	if _, err := os.Lstat(string(f)); errors.Is(err, os.ErrNotExist) {
		return nil, 0, nil
	}
	unlock, err := f.lock()
	if err != nil {
		return nil, 0, err
	}
	peers, err := f.dialPeers()
	unlock()
	defer peers.close()
	deadline := time.Now().Add(answerTimeout)
	answers := make(chan Grant, len(peers))
	for _, p := range peers {
		go func() { answers <- p.read(deadline) }()
	}
	for range peers {
		if g := <-answers; g.Session() == "" {
			silent++
		} else if !slices.Contains(grants, g) {
			grants = append(grants, g)
		}
	}
	return grants, silent, err
}

// read returns the zero Grant unless a process of the same user gives one in time.
func (p peer) read(deadline time.Time) (g Grant) {
	if p.conn == nil || !isSameUser(p.conn) || p.conn.SetReadDeadline(deadline) != nil || json.NewDecoder(io.LimitReader(p.conn, 4<<10)).Decode(&g) != nil {
		return Grant{}
	}
	return g
}

// A Holder offers a grant until it leaves.
type Holder struct {
	folder   Folder
	grant    Grant
	listener *net.UnixListener
}

// ErrNotHeld means that a grant's last holder has left.
var ErrNotHeld = errors.New("the command that held the grant has just ended")

// Offer makes the caller the first holder of a grant. With keep, no holder will revoke it.
func (f Folder) Offer(g Grant, keep bool) (*Holder, error) { return f.hold(g, keep, false) }

// Join is [Folder.Offer] for a grant that someone holds already. If nobody does any more, it fails with [ErrNotHeld].
func (f Folder) Join(g Grant, keep bool) (*Holder, error) { return f.hold(g, keep, true) }

func (f Folder) hold(g Grant, keep, isJoining bool) (*Holder, error) {
	unlock, err := f.lock()
	if err != nil {
		return nil, err
	}
	defer unlock()
	others, err := f.countHolders(g)
	if err != nil {
		return nil, err
	}
	if isJoining && others == 0 {
		return nil, ErrNotHeld
	}
	if keep {
		if err := os.WriteFile(f.path(g.key(), keepMark), nil, 0o600); err != nil {
			return nil, err
		}
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: f.path(g.key(), rand.Text()[:6])})
	if err != nil {
		return nil, err
	}
	h := &Holder{folder: f, grant: g, listener: listener}
	go h.serve()
	return h, nil
}

func (h *Holder) serve() {
	for {
		conn, err := h.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // such as a lack of descriptors
			time.Sleep(answerTimeout / 10)
			continue
		}
		if isSameUser(conn) {
			_ = json.NewEncoder(conn).Encode(h.grant) // it fits in the socket's buffer, and the other side may have left
		}
		conn.Close()
	}
}

// Leave stops offering the grant. It returns how many holders remain, and whether any holder asked to keep the grant.
// If it cannot tell, it returns none, so that the grant is revoked rather than left active.
func (h *Holder) Leave() (others int, isKept bool) {
	unlock, err := h.folder.lock()
	h.listener.Close()
	if err != nil {
		return 0, false
	}
	defer unlock()
	_, err = os.Lstat(h.folder.path(h.grant.key(), keepMark))
	isKept = err == nil
	others, _ = h.folder.countHolders(h.grant)
	return others, isKept
}
