# The gate's account in a cluster. It may impersonate, and do nothing else. docs/targets/kubernetes.md has the steps.
apiVersion: v1
kind: Namespace
metadata:
  name: breakglass
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: gate
  namespace: breakglass
automountServiceAccountToken: false
---
# A token that does not expire, since the gate runs outside the cluster. Delete this Secret to end it.
apiVersion: v1
kind: Secret
metadata:
  name: gate-token
  namespace: breakglass
  annotations:
    kubernetes.io/service-account.name: gate
type: kubernetes.io/service-account-token
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: breakglass-gate
rules:
  # RBAC cannot match a prefix. To narrow this, add resourceNames with "breakglass:check" and
  # "breakglass:NAME" for each person who may hold a grant; anyone left out is then locked out.
  - apiGroups: [""]
    resources: [users]
    verbs: [impersonate]
  # One for each role that a grant can have.
  - apiGroups: [""]
    resources: [groups]
    resourceNames: ["breakglass:admin"]
    verbs: [impersonate]
  - apiGroups: [authentication.k8s.io]
    resources: [userextras/breakglass-session, userextras/breakglass-incident]
    verbs: [impersonate]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: breakglass-gate
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: breakglass-gate}
subjects:
  - {kind: ServiceAccount, name: gate, namespace: breakglass}
---
# What a grant with the role "admin" may do.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: breakglass-admin
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: cluster-admin}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "breakglass:admin"}
