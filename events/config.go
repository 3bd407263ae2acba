package events

// A ConfigEvent records how the part of the config that one role acts on differs from what was on record.
type ConfigEvent interface {
	Data
	Recorded() (Role, ConfigChanges)
}

// PolicyRecorded is the api's [ConfigEvent]: its policy and its sign-in methods.
type PolicyRecorded struct {
	data
	ConfigChanges
}

// DestinationsRecorded is the alerter's [ConfigEvent]: where alerts go.
type DestinationsRecorded struct {
	data
	ConfigChanges
}

// TargetsRecorded is a gate's [ConfigEvent]: its targets and jump hosts.
type TargetsRecorded struct {
	data
	ConfigChanges
}

// Recorded implements [ConfigEvent].
func (d PolicyRecorded) Recorded() (Role, ConfigChanges) { return API, d.ConfigChanges }

// Recorded implements [ConfigEvent].
func (d DestinationsRecorded) Recorded() (Role, ConfigChanges) { return Alerter, d.ConfigChanges }

// Recorded implements [ConfigEvent].
func (d TargetsRecorded) Recorded() (Role, ConfigChanges) { return Gate, d.ConfigChanges }

// ConfigChanges is what each [ConfigEvent] holds. A role's config on record is a set of values for each key.
type ConfigChanges struct {
	// Copy names the process that wrote it, by its host name and its address.
	Copy    string         `json:"copy"`
	Changes []ConfigChange `json:"changes"`
	// More means that the rest did not fit, and follows in the role's next such event.
	More bool `json:"more,omitzero"`
}

// A ConfigChange says how the values of one key have changed. A key that is not set, false or zero has none.
type ConfigChange struct {
	// Key names an item of a list of sections by its name, as in "policy.scopes[payments].eligible".
	Key     string   `json:"key"`
	Added   []string `json:"added,omitempty"`
	Removed []string `json:"removed,omitempty"`
	// List is set for a key that can have several values.
	List bool `json:"list,omitzero"`
}

// ConfigRoles returns the roles that record their config.
func ConfigRoles() []Role { return []Role{API, Alerter, Gate} }

// NewConfigEvent returns the event of one of [ConfigRoles], and the subject on which it stands.
func NewConfigEvent(role Role, changes ConfigChanges) (ConfigEvent, Subject) {
	switch role {
	case API:
		return PolicyRecorded{ConfigChanges: changes}, SignInSubject
	case Alerter:
		return DestinationsRecorded{ConfigChanges: changes}, ChannelsSubject
	default:
		return TargetsRecorded{ConfigChanges: changes}, TargetsSubject
	}
}
