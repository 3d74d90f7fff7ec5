#!/usr/bin/env bash
# Runs a command beside a throwaway PostgreSQL and S3 service (Ceph's gateway), both on free loopback ports.
#
#   services.sh COMMAND [ARG...]        starts both, runs COMMAND, stops both and exits with COMMAND's status
#   services.sh --postgres crash|start  from within COMMAND: stops PostgreSQL without a checkpoint, or starts it again
#
# COMMAND finds them through TEST_POSTGRES_URL, TEST_S3_ENDPOINT, TEST_S3_KEY and TEST_S3_SECRET.
# On Debian: apt-get install --no-install-recommends postgresql ceph-mon ceph-osd radosgw curl
set -euo pipefail

fail() {
  echo "services.sh: $*" >&2
  exit 1
}

# Debian keeps PostgreSQL's server programs off the PATH.
PATH=$PATH:$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)

# PostgreSQL refuses to run as root.
as_database_owner() {
  if ((EUID == 0)); then
    (cd / && setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups "$@")
  else
    "$@"
  fi
}

control_postgres() {
  as_database_owner pg_ctl --pgdata "$home/postgres/data" --log "$home/postgres/log" --silent --wait "$@" 3>&-
}

start_postgres() {
  mkdir "$home/postgres"
  if ((EUID == 0)); then chown nobody "$home/postgres"; fi
  echo "$secret" >"$home/password"
  as_database_owner initdb --pgdata "$home/postgres/data" --username larder --pwfile "$home/password" \
    --auth scram-sha-256 --encoding UTF8 --no-locale --no-sync
  printf '%s\n' "listen_addresses = '127.0.0.1'" "port = $postgres_port" "unix_socket_directories = ''" \
    "max_connections = 300" >>"$home/postgres/data/postgresql.conf"
  control_postgres start
}

# The daemons stay in the foreground, so that their ids are known from the moment that they exist.
launch() {
  "$@" -f 3>&- &
  echo $! >>"$home/daemons"
}

# A Ceph client may send its first command before it has learned the cluster's id, and is then refused.
tell_monitor() {
  for _ in {1..4}; do
    if timeout 30 ceph "$@"; then return; fi
  done
  fail "the monitor did not accept: $*"
}

put_to_gateway() {
  curl --silent --fail --max-time 30 --noproxy '*' --aws-sigv4 aws:amz:us-east-1:s3 --user "larder:$secret" \
    --header "x-amz-content-sha256: UNSIGNED-PAYLOAD" --header "content-length: 0" --request PUT \
    "http://127.0.0.1:$gateway_port/$1"
}

start_gateway() {
  local cluster deadline address="v1:127.0.0.1:$monitor_port"
  cluster=$(</proc/sys/kernel/random/uuid)
  mkdir -p "$home"/ceph/{monitor,disk}
  export CEPH_CONF=$home/ceph/config
  {
    echo "[global]"
    printf '%s = %s\n' \
      fsid "$cluster" mon_host "$address" ms_bind_msgr2 false \
      run_dir "$home/ceph" admin_socket '""' log_file "$home/ceph/\$name.log" mon_cluster_log_file /dev/null \
      crash_dir "$home/ceph" mon_data "$home/ceph/monitor" osd_data "$home/ceph/disk" rgw_data "$home/ceph" \
      mon_data_avail_crit 0 osd_objectstore memstore memstore_device_bytes $((4 << 30)) \
      osd_crush_chooseleaf_type 0 osd_pool_default_size 1 osd_pool_default_pg_num 2 osd_pool_default_pgp_num 2 \
      paxos_propose_interval 0.05 rgw_thread_pool_size 64 \
      rgw_frontends "beast endpoint=127.0.0.1:$gateway_port tcp_nodelay=1"
    printf 'auth_%s_required = none\n' cluster service client
    echo "[osd]"
    printf '%s_addr = 127.0.0.1\n' public cluster
    # An OSD that registers itself exits if it is refused, so `tell_monitor` does that for it.
    printf 'osd_%s_update_on_start = false\n' class crush
  } >"$CEPH_CONF"
  monmaptool --create --fsid "$cluster" --addv only "[$address]" "$home/ceph/map"
  ceph-mon --id only --mkfs --monmap "$home/ceph/map"
  launch ceph-mon --id only
  tell_monitor osd create
  tell_monitor osd crush add osd.0 1 root=default
  ceph-osd --id 0 --mkfs
  launch ceph-osd --id 0
  timeout 120 radosgw-admin user create --uid larder --display-name Larder --access-key larder --secret "$secret" \
    --max-buckets 0 >/dev/null
  launch radosgw --name client.gateway
  # It makes its pools at the first writes, so an open port doesn't yet show that it works.
  for ((deadline = SECONDS + 120; SECONDS < deadline; )); do
    if put_to_gateway ready && put_to_gateway ready/object; then return; fi
    sleep 0.2
  done
  fail "the gateway accepted no write"
}

stop_services() {
  if [[ -f $home/daemons ]]; then xargs kill -KILL <"$home/daemons" || true; fi
  if [[ -f $home/postgres/data/postmaster.pid ]]; then control_postgres --mode immediate stop || true; fi
  rm -rf "$home"
}

finish() {
  if [[ -z ${command_id-} ]]; then
    echo "services.sh: the services did not start" >&3
    tail -n 20 "$home/start.log" "$home/postgres/log" "$home"/ceph/*.log >&3 2>/dev/null || true
  elif [[ -z ${status-} ]]; then
    kill "$command_id" || true
  fi
  stop_services
  kill -- "-$watchdog" || true
}

if [[ ${1-} == --postgres ]]; then
  home=${TEST_SERVICES_HOME:?--postgres works only within a command that services.sh runs}
  case ${2-} in
    crash) control_postgres --mode immediate stop ;;
    start) control_postgres start ;;
    *) fail "--postgres takes crash or start" ;;
  esac
  exit
fi

(($# > 0)) || fail "usage: services.sh COMMAND [ARG...]"
for program in deno curl initdb pg_ctl ceph ceph-mon ceph-osd monmaptool radosgw radosgw-admin; do
  command -v "$program" >/dev/null ||
    fail "$program is missing; the services need Deno and Debian's postgresql, ceph-mon, ceph-osd, radosgw and curl"
done

read -r postgres_port monitor_port gateway_port secret < <(deno eval '
  const ports = [1, 2, 3].map(() => Deno.listen({ hostname: "127.0.0.1", port: 0 }).addr.port);
  console.log([...ports, crypto.randomUUID()].join(" "))')
home=$(mktemp -d -t larder-services-XXXXXX)
chmod 711 "$home"

# No trap runs after SIGKILL, so a process in a group of its own waits to clear up after that.
set -m
(tail --pid $$ -f /dev/null && stop_services) </dev/null &>/dev/null &
watchdog=$!
set +m
exec 3>&2
trap 'finish 2>/dev/null' EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP

{
  start_postgres
  start_gateway
} </dev/null &>"$home/start.log"
disown -a

export TEST_SERVICES_HOME=$home
export TEST_POSTGRES_URL=postgres://larder:$secret@127.0.0.1:$postgres_port/postgres
export TEST_S3_ENDPOINT=http://127.0.0.1:$gateway_port TEST_S3_KEY=larder TEST_S3_SECRET=$secret

# In the background, because bash holds a signal back until a command in the foreground has ended.
"$@" <&0 3>&- &
command_id=$!
wait "$command_id" && status=0 || status=$?
exit "$status"
