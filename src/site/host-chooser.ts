// Finds the virtual host for a connection and a name.

import { memoize, memoizePerObject } from '../base/memo.ts';
import type { Diagnostics } from '../config/diagnostics.ts';
import { isLoopback } from '../http/address.ts';
import type { Peer } from '../http/message.ts';
import type { Host, HostAddress, Hosts } from './hosts.ts';
import { IS_SECURE } from './modules/access/ssl.ts';
import { LISTENS } from './modules/core.ts';
import { SERVER_NAME } from './urls.ts';

/** Where this server listens, which need not be where the configuration says. */
export interface Listeners {
  /** Of `--listen` and of `--tls-listen`, in their order. */
  readonly plainPorts: readonly number[];
  readonly securePorts: readonly number[];
  /** Whether a connection to this IP address could reach one of them. */
  acceptsOn(address: string): boolean;
}

type Local = Pick<Peer, 'localAddress' | 'localPort'>;

type HostAddressTest = (address: HostAddress) => boolean;

/** The hosts behind one local address and port. */
interface Group {
  readonly hosts: readonly Host[];
  /** Whether it is by this one of a host's addresses that the connection has come. */
  readonly isReachedBy: HostAddressTest;
}

const MAX_KEPT_ADDRESSES = 256;
/** Among more hosts than this, the one for a name is remembered. */
const FEW_HOSTS = 8;
const MAX_KEPT_NAMES = 4096;

function hostNamed({ hosts, isReachedBy }: Group, name: string): Host | null {
  for (const host of hosts) {
    if (host.scope.get(SERVER_NAME).name === name) return host;
    for (const alias of host.aliases) if (alias.matches(name)) return host;
  }
  for (const host of hosts)
    for (const address of host.addresses) if (address.name === name && isReachedBy(address)) return host;
  return null;
}

const hostsByNameOf = memoizePerObject((group: Group) => memoize(MAX_KEPT_NAMES, (name) => hostNamed(group, name)));

const portsOf = (hosts: readonly Host[]): number[] =>
  hosts.flatMap(({ addresses }) => addresses.flatMap(({ port }) => port ?? []));

/** Chooses a virtual host as httpd does: by address and port, then by name, and else the first for that address. */
export class HostChooser {
  /** The configuration's main plain port. */
  readonly plainPort: number;
  private readonly securePort: number;
  /** The listeners that serve the configuration's port of the same number. */
  private readonly ownPorts: readonly number[];
  /** By local address, then port. */
  private readonly groups = new Map<string, Map<number, Group>>();

  constructor(
    readonly hosts: Hosts,
    private readonly listeners: Listeners,
  ) {
    const { main, virtual } = hosts;
    const listens = main.scope.get(LISTENS);
    const listened = listens.map(({ port }) => port);
    const secure = [
      ...listens.filter((each) => each.secure).map(({ port }) => port),
      ...portsOf(virtual.filter(({ scope }) => scope.get(IS_SECURE))),
    ];
    const plain = (listens.length > 0 ? listened : portsOf(virtual)).filter(
      (port) => port !== 443 && !secure.includes(port),
    );
    this.plainPort = plain.includes(80) ? 80 : (plain[0] ?? 80);
    this.securePort = secure.includes(443) ? 443 : (listened.find((port) => secure.includes(port)) ?? secure[0] ?? 443);
    // The first listener serves the configuration's main port, unless another has that number.
    const withOwnNumber = (ports: readonly number[], mainPort: number): readonly number[] =>
      ports.includes(mainPort) ? ports : ports.slice(1);
    this.ownPorts = [
      ...withOwnNumber(listeners.plainPorts, this.plainPort),
      ...withOwnNumber(listeners.securePorts, this.securePort),
    ].filter((port) => listened.includes(port));
  }

  /** The hosts that a connection can reach. With no virtual host for it, that is the main server. */
  behind({ localAddress, localPort }: Local, secure: boolean): readonly Host[] {
    return this.groupFor(localAddress, this.configuredPort(localPort, secure), secure).hosts;
  }

  /** `name` is empty if the client has given none. */
  choose(name: string, { localAddress, localPort }: Local, secure: boolean): Host {
    const group = this.groupFor(localAddress, this.configuredPort(localPort, secure), secure);
    const { hosts } = group;
    if (name === '') return hosts[0] ?? this.hosts.main;
    const named = hosts.length > FEW_HOSTS ? hostsByNameOf(group)(name) : hostNamed(group, name);
    return named ?? hosts[0] ?? this.hosts.main;
  }

  private configuredPort(localPort: number, secure: boolean): number {
    return this.ownPorts.includes(localPort) ? localPort : secure ? this.securePort : this.plainPort;
  }

  /** Whether a host's address is likely one of the machine that the configuration was written for. */
  private isForeign({ address }: HostAddress, local: string): boolean {
    return address !== undefined && !this.listeners.acceptsOn(address) && (isLoopback(local) || !isLoopback(address));
  }

  private groupFor(local: string, port: number, secure: boolean): Group {
    const known = this.groups.get(local)?.get(port);
    if (known) return known;
    const where = (isReachedBy: HostAddressTest): Group => ({
      hosts: this.hosts.virtual.filter(({ addresses }) => addresses.some(isReachedBy)),
      isReachedBy,
    });
    const at = (address: string | undefined, exact: number | undefined): Group =>
      where((each) => each.address === address && each.port === exact);
    const found = [
      at(local, port),
      at(local, undefined),
      at(undefined, port),
      at(undefined, undefined),
      where((each) => each.port === port && this.isForeign(each, local)),
      where((each) => each.port === undefined && this.isForeign(each, local)),
    ].find(({ hosts }) => hosts.length > 0);
    // With no virtual host for TLS, --tls-listen serves the plain ones.
    const servesPlain = secure && !portsOf(this.hosts.virtual).includes(port);
    const group =
      found ??
      (servesPlain
        ? this.groupFor(local, this.plainPort, false)
        : { hosts: [this.hosts.main], isReachedBy: () => false });
    if (this.groups.size < MAX_KEPT_ADDRESSES) this.groups.set(local, new Map(this.groups.get(local)).set(port, group));
    return group;
  }
}

/** For the offline commands, which listen nowhere. */
export const offlineChooser = memoizePerObject(
  (hosts: Hosts) => new HostChooser(hosts, { plainPorts: [], securePorts: [], acceptsOn: () => false }),
);

/** The `Listen 80` may be in a file of the old server that was left behind, and another host then gets the visitors. */
export function reportHostsWithoutPort(hosts: Hosts, diagnostics: Diagnostics): void {
  const { plainPort } = offlineChooser(hosts);
  if (plainPort === 80 || hosts.main.scope.get(LISTENS).some(({ port }) => port === 80)) return;
  for (const { addresses, place } of hosts.virtual) {
    const ports = addresses.map(({ port }) => port ?? plainPort);
    if (!place || !ports.includes(80) || ports.includes(plainPort)) continue;
    diagnostics.warning(
      'host-unreachable',
      place,
      `this virtual host is for port 80, but there is no "Listen 80", so requests to --listen go to the hosts for port ${plainPort}`,
      'If this host is for your visitors, add "Listen 80".',
    );
  }
}
