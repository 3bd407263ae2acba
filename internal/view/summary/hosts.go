package summary

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/view"
)

const filePath = `("(?:[^"\\]|\\.)*"|\[a file that is not open\]|\S+)`

var (
	fileOperation = regexp.MustCompile(`^(\w+) (?:to )?` + filePath + `(?: (?:to|at) ` + filePath + `)?(.*)$`)
	accessFile    = regexp.MustCompile(`authorized_keys|/etc/(?:sudoers|passwd|shadow|group|pam\.d/|ssh/)`)
	secretFile    = regexp.MustCompile(`/etc/g?shadow|id_(?:rsa|ecdsa|ed25519)"?$|\.key"?$|_key"?$|\.pgpass`)
)

func (b *Builder) addFile(u client.Use) {
	parts := fileOperation.FindStringSubmatch(u.Path)
	if parts == nil && !u.MayWrite { // the start of the SFTP session
		return
	}
	parts = append(parts, "", "", "", "", "")
	verb, file, second, attributes := parts[1], parts[2], parts[3], parts[4]
	what, amount, into := deed{fate: fateOf(u)}, int64(1), &b.changes
	switch verb {
	case "read":
		what.verb, what.noun, amount, into = "read", bytes, view.Bytes(u), &b.reads
	case "list":
		what.verb, into = "listed", &b.reads
	case "write":
		what.verb, what.noun, amount = "written", bytes, view.Bytes(u)
	case "remove", "rmdir":
		what.verb = "removed"
	case "mkdir":
		what.verb = "created as a folder"
	case "set":
		what.verb = strings.TrimSpace("given new attributes" + attributes)
	case "rename":
		what.verb = "renamed to " + second
	case "copy":
		file, what.verb = second, "copied from "+file
	case "symlink", "link":
		file, what.verb = second, "linked to "+file
	default:
		file, what = unattributed, deed{noun: "file operation", fate: what.fate}
	}
	if what.fate == failed && what.verb != "" && view.Bytes(u) == 0 {
		what.verb = "not " + what.verb
	}
	into.add(objectOf(u, file), u, what, amount)
	switch {
	case u.MayWrite && accessFile.MatchString(u.Path):
		b.flagged(newAccess).add(objectOf(u, file), u, what, amount)
	case verb == "read" && secretFile.MatchString(file):
		b.flagged(secretsRead).add(objectOf(u, file), u, what, amount)
	}
}

var accessPrograms = []string{"useradd", "adduser", "usermod", "passwd", "chpasswd", "gpasswd", "visudo", "ssh-keygen"}

// addProcess cannot say what a shell or a command did. Even one that failed may have changed something.
func (b *Builder) addProcess(u client.Use) {
	b.processes = keepFirst(b.processes, u, MaxProcesses)
	b.Caveat("Shells and commands can change anything that their login may. Only their recordings show what was run.")
	of, what := objectOf(u, unattributed), deed{verb: "opened", noun: "shell", fate: unsure}
	if events.Class(u.Class) == events.ClassCommand {
		what.verb, what.noun = "run", "command"
	}
	if u.Summary != "" { // it ran in a container
		_, pod, _ := strings.Cut(u.Summary, " pod ")
		of = objectOf(u, "inside pod "+pod)
	}
	b.changes.add(of, u, what, 1)
	if program, _, _ := strings.Cut(u.Path, " "); u.Summary == "" && slices.Contains(accessPrograms, path.Base(program)) {
		b.flagged(newAccess).add(placeOf(u), u, deed{verb: path.Base(program) + " was run", fate: lasted}, 1)
	}
}
