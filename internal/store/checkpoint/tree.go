// Package checkpoint is the Merkle tree over the log, and the signed notes that commit to its head.
// A note that is kept elsewhere, in Slack or a mailbox, exposes any later rewriting of what it covers.
package checkpoint

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/breakglass/breakglass/events"
)

// Leaf returns the hash of a message in the tree. Strays are in it too, so that none can be added or removed unseen.
func Leaf(m events.Message) tlog.Hash {
	record := binary.BigEndian.AppendUint64(make([]byte, 0, 512+len(m.Body)), m.Seq)
	for _, field := range [][]byte{[]byte(m.Subject), []byte(m.KeyID), []byte(m.Signature), m.Body} {
		record = append(binary.BigEndian.AppendUint64(record, uint64(len(field))), field...)
	}
	return tlog.RecordHash(record)
}

// A Head is the state of the tree over the first Size messages.
type Head struct {
	Size uint64
	Root tlog.Hash
}

// A Tree is an RFC 6962 tree that keeps only what it needs to grow: a hash for each bit of its size.
type Tree struct {
	size     uint64
	frontier []tlog.Hash
}

// claimedTree returns the tree that a checkpoint says that it signed. Nothing may be signed on the strength of it.
func claimedTree(c events.CheckpointSigned, signed Head) (*Tree, error) {
	t := &Tree{size: c.Size}
	for _, hash := range c.Frontier {
		if len(hash) == tlog.HashSize {
			t.frontier = append(t.frontier, tlog.Hash(hash))
		}
	}
	if len(t.frontier) != bits.OnesCount64(c.Size) || t.Head() != signed {
		return nil, errors.New("its frontier does not give the root that it signs")
	}
	return t, nil
}

// differences returns the subtrees in which two trees of one size differ.
func (t *Tree) differences(other *Tree) (spans []events.Span) {
	var covered uint64
	for i, hash := range t.frontier {
		width := uint64(1) << (bits.Len64(t.size-covered) - 1)
		if hash != other.frontier[i] {
			spans = append(spans, events.Span{From: covered + 1, To: covered + width})
		}
		covered += width
	}
	return spans
}

// Add takes the leaf of the message at seq, which must be the next.
func (t *Tree) Add(seq uint64, leaf tlog.Hash) error {
	switch next := t.size + 1; {
	case seq > next:
		return fmt.Errorf("it is missing: the next message is %d", seq)
	case seq < next:
		return fmt.Errorf("message %d is in its place, so one was repeated or moved", seq)
	}
	t.grow(leaf)
	return nil
}

func (t *Tree) grow(leaf tlog.Hash) {
	for merges := bits.TrailingZeros64(^t.size); merges > 0; merges-- {
		last := len(t.frontier) - 1
		leaf, t.frontier = tlog.NodeHash(t.frontier[last], leaf), t.frontier[:last]
	}
	t.size, t.frontier = t.size+1, append(t.frontier, leaf)
}

// Size returns how many messages the tree covers.
func (t *Tree) Size() uint64 { return t.size }

// Head returns the tree's head.
func (t *Tree) Head() Head {
	h := Head{Size: t.size, Root: sha256.Sum256(nil)}
	for i, hash := range slices.Backward(t.frontier) {
		if i < len(t.frontier)-1 {
			hash = tlog.NodeHash(hash, h.Root)
		}
		h.Root = hash
	}
	return h
}

// Checkpoint signs the tree's head.
func (t *Tree) Checkpoint(projector *events.Signer) (c events.CheckpointSigned, err error) {
	for _, hash := range t.frontier {
		c.Frontier = append(c.Frontier, hash[:])
	}
	c.Size = t.size
	c.Note, err = t.Head().Sign(projector)
	return c, err
}

// An Archive keeps every hash of the tree, 64 bytes a message, so that it can give any past head and prove inclusion.
type Archive struct {
	Tree
	stored []tlog.Hash
}

// Add is [Tree.Add].
func (a *Archive) Add(seq uint64, leaf tlog.Hash) error {
	if err := a.Tree.Add(seq, leaf); err != nil {
		return err
	}
	hashes, err := tlog.StoredHashesForRecordHash(int64(seq-1), leaf, a)
	a.stored = append(a.stored, hashes...)
	return err
}

// ReadHashes implements [tlog.HashReader].
func (a *Archive) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(indexes))
	for i, index := range indexes {
		hashes[i] = a.stored[index]
	}
	return hashes, nil
}

// Extends reports whether the log so far starts with exactly the messages that h commits to.
func (a *Archive) Extends(h Head) bool {
	if h.Size > a.size {
		return false
	}
	root, err := tlog.TreeHash(int64(h.Size), a)
	return err == nil && root == h.Root
}

// WriteLeaves writes the hash of each message, in order.
func (a *Archive) WriteLeaves(w io.Writer) error {
	for i := range int64(a.size) {
		if _, err := w.Write(a.stored[tlog.StoredHashIndex(0, i)][:]); err != nil {
			return err
		}
	}
	return nil
}

// ReadLeaves is the reverse, for the leaves of the tree with this head.
func (a *Archive) ReadLeaves(r io.Reader, head Head) error {
	buffered := bufio.NewReader(r)
	for a.size < head.Size {
		var leaf tlog.Hash
		if _, err := io.ReadFull(buffered, leaf[:]); err != nil {
			return err
		}
		if err := a.Add(a.size+1, leaf); err != nil {
			return err
		}
	}
	if a.Head() != head {
		return errors.New("they are not those of the log that was sealed")
	}
	return nil
}

// Prove returns the proof that the message at seq is in the tree.
func (a *Archive) Prove(seq uint64) (tlog.RecordProof, error) {
	return tlog.ProveRecord(int64(a.size), int64(seq-1), a)
}

// Includes reports whether proof shows m to be under h.
func (h Head) Includes(m events.Message, proof tlog.RecordProof) bool {
	return tlog.CheckRecord(proof, int64(h.Size), h.Root, int64(m.Seq)-1, Leaf(m)) == nil
}
