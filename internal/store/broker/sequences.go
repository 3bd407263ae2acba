package broker

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/breakglass/breakglass/events"
)

// A recordHead is the start of a record in one of NATS's block files.
type recordHead struct {
	offset int64
	seq    uint64
}

// mendSequences puts right a record's sequence that has rotted in the embedded store, which must not be running.
// NATS believes that field before it looks at the checksum: it then hides every later message, even new ones, or fills
// the supposed gap until memory runs out. The checksum covers the field, so a wrong guess here only leaves the record unreadable.
func mendSequences(dir string, logger *slog.Logger) error {
	blocks, err := fs.Glob(os.DirFS(dir), "jetstream/*/streams/"+events.Stream+"/msgs/*.blk")
	for _, name := range blocks {
		err = errors.Join(err, mendBlock(filepath.Join(dir, name), logger))
	}
	return err
}

func mendBlock(path string, logger *slog.Logger) error {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	heads := recordHeads(f)
	// NATS checks a block's first sequence itself.
	for i := 1; i < len(heads); i++ {
		want := heads[i-1].seq + 1
		isLast := i == len(heads)-1
		confirmed := (isLast && i > 1 && heads[i-2].seq+2 == want) || (!isLast && heads[i+1].seq == want+1)
		if heads[i].seq == want || !confirmed {
			continue
		}
		logger.Error("the store had a damaged sequence number, which has been corrected; the disk may be failing", "file", path, "was", heads[i].seq, "seq", want)
		heads[i].seq = want
		if _, err := f.WriteAt(binary.LittleEndian.AppendUint64(nil, want), heads[i].offset+4); err != nil {
			return err
		}
		if err := f.Sync(); err != nil {
			return err
		}
	}
	return nil
}

// recordHeads reads on for as long as each length leads to another message of the log.
// After a wrong one, what follows is no record, and must not be written to.
func recordHeads(block io.ReaderAt) (heads []recordHead) {
	const (
		hasHeaders   = 1 << 31
		subjectStart = "breakglass."
	)
	// The length, the sequence, the time, the length of the subject, and its start.
	var head [4 + 8 + 8 + 2 + len(subjectStart)]byte
	for offset := int64(0); ; {
		_, err := block.ReadAt(head[:], offset)
		length := int64(binary.LittleEndian.Uint32(head[:]) &^ hasHeaders)
		if err != nil || length < int64(len(head)) || !bytes.HasSuffix(head[:], []byte(subjectStart)) {
			return heads
		}
		heads = append(heads, recordHead{offset, binary.LittleEndian.Uint64(head[4:])})
		offset += length
	}
}
