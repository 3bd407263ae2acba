package doctor

import (
	"fmt"
	"reflect"
	"slices"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/config"
)

// CheckConfig is the part of [Examine] that contacts nothing.
func CheckConfig(cfg *config.Config, roles []events.Role) []Finding {
	d := &doctor{config: cfg, roles: roles}
	d.settings()
	d.keys()
	d.otherFiles()
	if d.runs(events.API) {
		d.offered()
	}
	if d.runs(events.Gate) {
		d.targetFiles()
	}
	return d.findings
}

func (d *doctor) settings() {
	d.ok("config", "valid for the roles %v", d.roles)
	for _, w := range d.config.Warnings(d.roles...) {
		d.warn("config", w.Key+": "+w.Detail, w.Remedy)
	}
	if server := d.config.Server; server.TLSCert != "" {
		d.certificate("tls", "", server.TLSCert, server.TLSKey)
	}
}

// otherFiles reads the files that no check of their own covers until a connection is made.
func (d *doctor) otherFiles() {
	needs := config.Needs(d.roles...)
	for leaf := range setting.Leaves(d.config) {
		path, isPath := reflect.TypeAssert[setting.Path](leaf.Value)
		if !isPath || path == "" || !slices.ContainsFunc(needs, leaf.Under) || slices.ContainsFunc([]string{"server", "targets", "jumps"}, leaf.Under) {
			continue
		}
		if _, err := text.ReadFile(string(path)); err != nil {
			d.fail("config", fmt.Errorf("%s: %w", leaf.Key, err), "correct the path, or let the service's user read the file")
		}
	}
}

// targetFiles gives only what is wrong a line of its own, since there may be hundreds of targets.
func (d *doctor) targetFiles() {
	served, sound := d.config.Served(), 0
	for _, t := range served {
		own := doctor{config: d.config}
		own.targetCertificate(t)
		if err := t.Provider().CheckFiles(); err != nil {
			own.fail("target "+string(t.Name), err, "correct that; a grant would not open it")
		}
		own.findings = slices.DeleteFunc(own.findings, func(f Finding) bool { return f.Result == OK })
		if d.findings = append(d.findings, own.findings...); len(own.findings) == 0 {
			sound++
		}
	}
	for _, jump := range d.config.UsedJumps() {
		if err := jump.CheckFiles(); err != nil {
			d.fail("jump "+string(jump.Name), err, "correct that; a grant would open none of the targets behind it")
		}
	}
	if sound > 0 {
		d.ok("targets", "the files of %s can be read; `breakglass doctor` also logs in to each", text.Plural(sound, "target"))
	}
}
