package ssh

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
)

// The packets of SFTP version 3 that the record needs.
const (
	sftpInit     = 1
	sftpVersion  = 2
	sftpOpen     = 3
	sftpClose    = 4
	sftpRead     = 5
	sftpWrite    = 6
	sftpSetstat  = 9
	sftpFsetstat = 10
	sftpOpendir  = 11
	sftpRemove   = 13
	sftpMkdir    = 14
	sftpRmdir    = 15
	sftpRename   = 18
	sftpSymlink  = 20
	sftpStatus   = 101
	sftpHandle   = 102
	sftpData     = 103
	sftpExtended = 200
)

// maxPacket is four times what OpenSSH takes, and maxPath is Linux's own limit.
const maxPacket, maxPath = 1 << 20, 4096

const errBadSFTP relay.EndReason = "SFTP was broken, or a path was too long to record"

// A framer cuts a stream into packets.
type framer struct{ partial []byte }

// whole returns the whole packets that b completes, in one piece, and keeps the rest. The result is good until the next call.
func (f *framer) whole(b []byte) ([]byte, error) {
	if len(f.partial) > 0 {
		b = append(f.partial, b...)
	}
	end := 0
	for len(b)-end >= 4 {
		size := binary.BigEndian.Uint32(b[end:])
		if size < 5 || size > maxPacket {
			return nil, errBadSFTP
		}
		if len(b)-end-4 < int(size) {
			break
		}
		end += 4 + int(size)
	}
	f.partial = append([]byte(nil), b[end:]...)
	return b[:end], nil
}

// A packet is read field by field. Past its end it gives zeroes, and is marked as broken.
type packet struct {
	kind   byte
	id     uint32
	rest   []byte
	broken bool
}

// nextPacket takes the first of what [framer.whole] returned.
func nextPacket(packets []byte) (p *packet, size int) {
	size = 4 + int(binary.BigEndian.Uint32(packets))
	return &packet{kind: packets[4], id: binary.BigEndian.Uint32(packets[5:]), rest: packets[9:size]}, size
}

func (p *packet) take(n uint32) []byte {
	if uint64(len(p.rest)) < uint64(n) {
		p.broken, p.rest = true, nil
		return nil
	}
	b := p.rest[:n]
	p.rest = p.rest[n:]
	return b
}

func (p *packet) number() uint32 {
	if b := p.take(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

func (p *packet) bytes() []byte { return p.take(p.number()) }

// path is quoted where it could be mistaken for more than one.
func (p *packet) path() string {
	path := string(p.bytes())
	p.broken = p.broken || len(path) > maxPath
	if path == "" || strings.ContainsAny(path, " \"\\\x00") {
		return strconv.Quote(path)
	}
	return path
}

// attributes names those that a packet sets, less the times.
func (p *packet) attributes() (words string) {
	const size, owner, mode = 1, 2, 4
	flags := p.number()
	if flags&size != 0 {
		words += fmt.Sprint(" size=", uint64(p.number())<<32|uint64(p.number()))
	}
	if flags&owner != 0 {
		words += fmt.Sprintf(" owner=%d:%d", p.number(), p.number())
	}
	if flags&mode != 0 {
		words += fmt.Sprintf(" mode=%04o", p.number()&0o7777)
	}
	return words
}

var verbs = map[byte]string{sftpRemove: "remove", sftpMkdir: "mkdir", sftpRmdir: "rmdir"}

// describe returns the words for a request that is a use, and "" for one that only looks or goes on with an open file.
// One that it does not know is a write.
func (p *packet) describe(pathOf func(handle []byte) string) (words string, write bool) {
	const readOnly = 1
	switch p.kind {
	case sftpOpen:
		path, flags := p.path(), p.number()
		if flags&^readOnly == 0 {
			return "read " + path, false
		}
		return "write " + path + p.attributes(), true
	case sftpOpendir:
		return "list " + p.path(), false
	case sftpRemove, sftpMkdir, sftpRmdir:
		return verbs[p.kind] + " " + p.path(), true
	case sftpSetstat:
		return "set " + p.path() + p.attributes(), true
	case sftpFsetstat:
		return "set " + pathOf(p.bytes()) + p.attributes(), true
	case sftpRename:
		return "rename " + p.path() + " to " + p.path(), true
	case sftpSymlink: // OpenSSH has them in this order, against the draft
		return "symlink to " + p.path() + " at " + p.path(), true
	case sftpExtended:
		return p.describeExtension(pathOf)
	case sftpInit, sftpClose, sftpRead, sftpWrite, 7, 8, 12, 16, 17, 19: // the numbers are those that stat, list on, and resolve a name
		return "", false
	}
	return fmt.Sprint("request ", p.kind), true
}

func (p *packet) describeExtension(pathOf func(handle []byte) string) (words string, write bool) {
	switch name := p.path(); strings.TrimSuffix(name, "@openssh.com") {
	case "posix-rename":
		return "rename " + p.path() + " to " + p.path(), true
	case "hardlink":
		return "link to " + p.path() + " at " + p.path(), true
	case "lsetstat":
		return "set " + p.path() + p.attributes(), true
	case "copy-data":
		from := pathOf(p.bytes())
		p.take(16)
		return "copy " + from + " to " + pathOf(p.bytes()), true
	case "limits", "statvfs", "fstatvfs", "fsync", "expand-path", "home-directory", "users-groups-by-id":
		return "", false
	default:
		return "request " + name, true
	}
}

var statusNames = []string{
	"ok", "end of file", "no such file", "permission denied", "failure", "bad message", "no connection", "connection lost", "not supported",
}

func statusResult(code uint32) relay.Result {
	switch {
	case code == 0:
		return relay.Result{Status: events.ResultOK, Text: statusNames[0]}
	case int(code) < len(statusNames):
		return relay.Result{Status: events.ResultFailed, Text: "ERROR " + statusNames[code]}
	}
	return relay.Result{Status: events.ResultFailed, Text: fmt.Sprint("ERROR ", code)}
}
