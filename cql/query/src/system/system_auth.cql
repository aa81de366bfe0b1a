CREATE TABLE roles (
    role text PRIMARY KEY, can_login boolean, is_superuser boolean, member_of set<text>, salted_hash text
) WITH comment = 'every role';

CREATE TABLE role_members (role text, member text, PRIMARY KEY (role, member))
WITH comment = 'the direct members of each role';

CREATE TABLE role_permissions (role text, resource text, permissions set<text>, PRIMARY KEY (role, resource))
WITH comment = 'what has been granted to each role';
