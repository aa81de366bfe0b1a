"""Roles and permissions. Cassandra runs the same tests, to show that they ask for what it does."""

import pytest
from cassandra import InvalidRequest, Unauthorized
from cassandra.cluster import Cluster, NoHostAvailable
from cassandra.protocol import SyntaxException
from cassandra.query import BatchStatement

from servers import logged_in

REPLICATION = "replication = {'class': 'SimpleStrategy', 'replication_factor': 1}"
# What is granted, and a statement that needs just that.
NEEDS = [
    ("SELECT ON shop.t", "SELECT * FROM shop.t"),
    ("SELECT ON ALL TABLES IN KEYSPACE shop", "SELECT * FROM shop.t"),
    ("SELECT ON ALL KEYSPACES", "SELECT * FROM shop.t"),
    ("SELECT ON system_auth.roles", "SELECT * FROM system_auth.roles"),
    ("SELECT ON KEYSPACE system_views", "SELECT * FROM system_views.clients"),
    ("MODIFY ON TABLE shop.t", "INSERT INTO shop.t (k) VALUES (1)"),
    ("MODIFY ON KEYSPACE shop", "BEGIN BATCH DELETE FROM shop.t WHERE k = 1 APPLY BATCH"),
    ("MODIFY ON shop.t", "TRUNCATE shop.t"),
    ("MODIFY, SELECT ON shop.t", "UPDATE shop.t SET v = 1 WHERE k = 1 IF EXISTS"),
    ("CREATE ON ALL KEYSPACES", f"CREATE KEYSPACE made WITH {REPLICATION}"),
    ("CREATE ON KEYSPACE shop", "CREATE TABLE shop.made (k int PRIMARY KEY)"),
    ("CREATE ON ALL TABLES IN KEYSPACE shop", "CREATE TYPE shop.kind (a int)"),
    ("ALTER ON KEYSPACE shop", "ALTER KEYSPACE shop WITH durable_writes = true"),
    ("ALTER ON KEYSPACE shop", "ALTER TYPE shop.kind ADD b int"),
    ("ALTER ON shop.t", "ALTER TABLE shop.t ADD w int"),
    ("ALTER ON shop.t", "CREATE INDEX by_v ON shop.t (v)"),
    ("ALTER ON shop.t", "DROP INDEX shop.by_v"),
    ("DROP ON KEYSPACE shop", "DROP TYPE shop.kind"),
    ("DROP ON shop.doomed", "DROP TABLE shop.doomed"),
    ("DROP ON KEYSPACE doomed", "DROP KEYSPACE doomed"),
    ("AUTHORIZE, SELECT ON shop.t", "GRANT SELECT ON shop.t TO other"),
    ("AUTHORIZE, UNMASK ON shop.t", "GRANT UNMASK ON shop.t TO other"),
    ("AUTHORIZE, SELECT_MASKED ON shop.t", "REVOKE SELECT_MASKED ON shop.t FROM other"),
    ("AUTHORIZE, EXECUTE ON ALL FUNCTIONS", "GRANT EXECUTE ON ALL FUNCTIONS IN KEYSPACE shop TO other"),
    ("CREATE ON ALL ROLES", "CREATE ROLE made"),
    ("ALTER ON ROLE other", "ALTER ROLE other WITH LOGIN = true"),
    ("AUTHORIZE ON ROLE other", "GRANT other TO made"),
    ("DESCRIBE ON ALL ROLES", "LIST ROLES OF other"),
    ("DESCRIBE ON ROLE other", "LIST ALL PERMISSIONS OF other"),
    ("DROP ON ROLE other", "DROP ROLE other"),
]
# Each with who sends it.
SCRIPT = """
root CREATE ROLE s_team WITH SUPERUSER = false
root CREATE ROLE s_team
root CREATE ROLE IF NOT EXISTS s_team WITH LOGIN = true
root CREATE ROLE 's_Odd/name' WITH LOGIN = true AND LOGIN = false
root CREATE ROLE 's_Odd/name' WITH ACCESS TO ALL DATACENTERS
root CREATE ROLE ''
root CREATE ROLE s_bad WITH HASHED PASSWORD = 'none'
root CREATE USER s_Boss SUPERUSER
root GRANT s_team TO s_ann
root GRANT s_team TO s_ann
root GRANT s_ann TO s_team
root GRANT 's_Odd/name' TO s_team
root GRANT s_nobody TO s_team
root REVOKE "s_Boss" FROM s_ann
root LIST ROLES OF s_ann
root LIST ROLES OF s_ann NORECURSIVE
root LIST ROLES OF "s_Boss"
root LIST ROLES OF s_nobody
ann LIST ROLES
ann LIST ROLES NORECURSIVE
ann LIST USERS
ann LIST ROLES OF "s_Boss"
ann LIST ALL
ann LIST ALL OF s_team
root GRANT CREATE ON KEYSPACE s_ks TO s_team
root GRANT ALL ON ALL TABLES IN KEYSPACE s_ks TO 's_Odd/name'
root GRANT EXECUTE ON KEYSPACE s_ks TO s_team
root GRANT SELECT ON s_ks.missing TO s_team
root GRANT SELECT ON KEYSPACE s_ks TO s_nobody
root GRANT DROP ON KEYSPACE system TO s_team
root GRANT ALL PERMISSIONS ON ROLE s_team TO s_ann
ann CREATE TABLE s_ks.t (k int PRIMARY KEY)
ann LIST ALL PERMISSIONS OF s_ann
root LIST SELECT ON s_ks.t OF s_ann
root LIST ALL ON s_ks.t OF s_ann NORECURSIVE
root LIST ALL ON KEYSPACE s_ks
root SELECT role, can_login, is_superuser, member_of FROM system_auth.roles WHERE role = 's_ann'
root SELECT * FROM system_auth.role_members WHERE role = 's_team'
root SELECT * FROM system_auth.role_permissions WHERE role = 's_ann'
root DROP TABLE s_ks.t
root CREATE TABLE s_ks.t (k int PRIMARY KEY)
root LIST ALL ON s_ks.t OF s_ann NORECURSIVE
ann ALTER ROLE s_ann WITH PASSWORD = 'pw'
ann ALTER ROLE s_ann WITH LOGIN = false
ann ALTER ROLE s_team WITH SUPERUSER = true
root ALTER ROLE cassandra WITH SUPERUSER = false
root ALTER ROLE s_nobody WITH LOGIN = true
root ALTER ROLE IF EXISTS s_nobody WITH LOGIN = true
root ALTER ROLE s_ann
root GRANT CREATE, DROP ON ALL ROLES TO s_ann
ann CREATE ROLE s_usurper WITH SUPERUSER = true
ann DROP USER s_Boss
ann DROP ROLE s_ann
root GRANT "s_Boss" TO s_team
ann SELECT role FROM system_auth.roles WHERE role = 's_team'
root DROP ROLE s_team
root DROP ROLE s_team
root DROP ROLE IF EXISTS s_team
ann LIST ROLES
ann LIST ALL OF s_ann
"""


@pytest.fixture(params=["secured_firn", "secured_cassandra"])
def host(request):
    return request.getfixturevalue(request.param)


def denied(session, statement, *values):
    with pytest.raises(Unauthorized):
        session.execute(statement, *values)


def test_each_permission_is_needed_and_is_enough(host):
    with logged_in(host, "cassandra", "cassandra") as root:
        for statement in [
            f"CREATE KEYSPACE shop WITH {REPLICATION}",
            f"CREATE KEYSPACE doomed WITH {REPLICATION}",
            "CREATE TABLE shop.t (k int PRIMARY KEY, v int)",
            "CREATE TABLE shop.doomed (k int PRIMARY KEY)",
            "CREATE ROLE other",
            "CREATE ROLE ann WITH PASSWORD = 'pw' AND LOGIN = true",
        ]:
            root.execute(statement)
        with logged_in(host, "ann", "pw") as ann:
            for grant, statement in NEEDS:
                permissions, resource = grant.split(" ON ")
                for permission in permissions.split(", "):
                    denied(ann, statement)
                    root.execute(f"GRANT {permission} ON {resource} TO ann")
                ann.execute(statement)
                if not resource.endswith("doomed") and statement != "DROP ROLE other":
                    root.execute(f"REVOKE {grant} FROM ann")


def test_a_revoke_reaches_open_sessions_prepared_statements_and_batches(host, secured_firn):
    revokes = [
        ("REVOKE MODIFY ON bank.mine FROM clerks", "GRANT MODIFY ON bank.mine TO clerks"),
        ("REVOKE clerks FROM bob", "GRANT clerks TO bob"),
    ]
    # Cassandra looks at this only when a session begins.
    if host == secured_firn:
        revokes.append(("ALTER ROLE bob WITH LOGIN = false", "ALTER ROLE bob WITH LOGIN = true"))
    with logged_in(host, "cassandra", "cassandra") as root:
        root.execute(f"CREATE KEYSPACE bank WITH {REPLICATION}")
        for table in "mine", "theirs":
            root.execute(f"CREATE TABLE bank.{table} (k int PRIMARY KEY)")
        root.execute("CREATE ROLE clerks")
        root.execute("CREATE USER bob WITH PASSWORD 'pw'")
        root.execute("GRANT clerks TO bob")
        root.execute("GRANT MODIFY ON bank.mine TO clerks")
        with logged_in(host, "bob", "pw") as bob:
            mine, theirs = (bob.prepare(f"INSERT INTO bank.{it} (k) VALUES (?)") for it in ("mine", "theirs"))
            bob.execute(mine, [1])
            denied(bob, BatchStatement().add(mine, [2]).add(theirs, [2]))
            denied(bob, BatchStatement().add(mine, [2]).add("DELETE FROM bank.theirs WHERE k = 0"))
            for revoke, grant in revokes:
                root.execute(revoke)
                for key in range(3, 9):
                    denied(bob, mine, [key])
                denied(bob, BatchStatement().add(mine, [2]))
                root.execute(grant)
                bob.execute(mine, [1])
            root.execute("DROP ROLE bob")
            denied(bob, mine, [2])
        assert list(root.execute("SELECT k FROM bank.mine")) == [(1,)]


def transcript(host):
    lines = []
    with logged_in(host, "cassandra", "cassandra") as root:
        root.execute(f"CREATE KEYSPACE s_ks WITH {REPLICATION}")
        root.execute("CREATE ROLE s_ann WITH PASSWORD = 'pw' AND LOGIN = true")
        with logged_in(host, "s_ann", "pw") as ann:
            for line in SCRIPT.strip().splitlines():
                who, statement = line.split(" ", 1)
                try:
                    lines.append(f"{line}: {list({'root': root, 'ann': ann}[who].execute(statement))}")
                except (InvalidRequest, SyntaxException, Unauthorized) as error:
                    lines.append(f"{line}: {type(error).__name__}")
    return lines


def test_statements_about_roles_get_cassandras_answers(secured_firn, secured_cassandra):
    pairs = zip(transcript(secured_firn), transcript(secured_cassandra), strict=True)
    differences = [f"{ours}\n{theirs}" for ours, theirs in pairs if ours != theirs]
    assert not differences, "\n".join(differences)


@pytest.mark.parametrize("version", [3, 4, 5])
def test_only_the_right_password_logs_in_and_cassandras_hashes_carry_over(
    secured_firn, secured_cassandra, version
):
    role = f"moved{version}"
    with logged_in(secured_cassandra, "cassandra", "cassandra") as root:
        root.execute(f"CREATE ROLE {role} WITH PASSWORD = 'pässword' AND LOGIN = true")
        [(hashed,)] = root.execute(f"SELECT salted_hash FROM system_auth.roles WHERE role = '{role}'")
    with logged_in(secured_firn, "cassandra", "cassandra") as root:
        root.execute(f"CREATE ROLE {role} WITH HASHED PASSWORD = '{hashed}' AND LOGIN = true")
        with logged_in(secured_firn, role, "pässword", protocol_version=version) as session:
            session.execute(f"ALTER ROLE {role} WITH PASSWORD = 'new'")
    for name, password in (role, "pässword"), (role, ""), ("nobody", "new"):
        with pytest.raises(NoHostAvailable, match="incorrect"), logged_in(secured_firn, name, password):
            pass
    with pytest.raises(NoHostAvailable, match="requires authentication"), Cluster([secured_firn]) as cluster:
        cluster.connect()
