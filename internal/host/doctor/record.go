package doctor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view/confighistory"
)

// rolloutTime is for how long after a change another copy may be expected to have the old config.
const rolloutTime = 24 * time.Hour

// configRecord compares this host's file with the config on record, which is that of the copy that last started or reloaded.
func (d *doctor) configRecord() {
	for _, role := range events.ConfigRoles() {
		signer, err := d.host.Signer(role)
		if !d.runs(role) || err != nil { // the check of the keys has said why
			continue
		}
		own := d.config.Recorded(role, signer)
		d.ledger.View(func(st *grant.State) {
			if st.Config(role).IsWhole {
				d.compareWithRecord(role, st.Config(role), d.config.Unrecorded(st, role, own))
			}
		})
	}
}

func (d *doctor) compareWithRecord(role events.Role, record grant.ConfigRecord, differences []events.ConfigChange) {
	const check, maxShown = "config record", 3
	if len(differences) > 0 {
		part, _ := grant.ItemOf(differences[0].Key)
		writer := cmp.Or(record.Writers[part], record.Writers[grant.Item{}])
		sentences, source := confighistory.Words(role, differences), "the record"
		if writer.Copy != "" {
			source = fmt.Sprintf("what the copy on %s recorded on %s", text.Line(writer.Copy, 100), writer.At.Format(time.DateTime+" UTC"))
		}
		d.warn(check, fmt.Sprintf("this file's %s disagrees with %s, in %s. With this file: %s", role, source,
			text.Plural(len(sentences), "setting"), text.Line(strings.Join(sentences[:min(len(sentences), maxShown)], " "), 600)),
			"give every copy the same file, and restart or reload each")
		return
	}
	var earlier []string
	for _, writer := range record.Writers {
		if writer.EarlierCopy != "" && time.Since(writer.At) < rolloutTime && writer.EarlierCopy != d.config.CopyName() {
			earlier = append(earlier, text.Line(writer.EarlierCopy, 100))
		}
	}
	if slices.Sort(earlier); earlier != nil {
		d.warn(check, fmt.Sprintf("this file's %s agrees with the record, but the copy on %s had recorded other settings, and disagrees unless it has been restarted or reloaded since",
			role, strings.Join(slices.Compact(earlier), ", ")), "run doctor there, or look at its break_glass_config_differs")
		return
	}
	d.ok(check, "this file's %s agrees with the record", role)
}
