import { resolve } from 'node:path';
import type { DispatcherConfig, FarmConfig } from '../config/any/model.ts';
import { type Diagnostic, Diagnostics } from '../config/diagnostics.ts';
import { ConfigFiles, type Snapshot } from '../config/files.ts';
import type { HttpdConfig } from '../config/httpd/project.ts';
import { type Acceptance, accepts } from '../config/overlay.ts';
import { type ReadOptions, readConfiguration } from '../config/read.ts';
import { Sources } from '../config/sources.ts';
import { parseEnvFile, Variables, type VariableValues } from '../config/variables.ts';
import { compileSite, type SiteConfig } from '../site/directives/compile.ts';
import { managedMapSources } from './map-sources.ts';

export interface LoaderOptions extends ReadOptions {
  /** As `-D NAME=VALUE`. */
  readonly defines?: VariableValues;
  /** By default the process's. */
  readonly environment?: VariableValues;
  /** A file of `NAME=value` lines, which override the environment. */
  readonly envFile?: string;
}

/** All that is needed to compile the same configuration again, in another process. */
export interface ConfigSource {
  readonly path: string;
  readonly options: LoaderOptions;
  readonly snapshot: Snapshot;
}

export interface CompiledConfiguration {
  readonly source: ConfigSource;
  readonly dispatchers: readonly DispatcherConfig[];
  /** The Apache layer, if there is one. */
  readonly site: SiteConfig | undefined;
  readonly accepted: readonly Acceptance[];
}

export function farmsOf({ dispatchers }: CompiledConfiguration): FarmConfig[] {
  return dispatchers.flatMap(({ farms }) => farms);
}

export interface Loaded {
  /** Undefined if there was an error. */
  readonly configuration: CompiledConfiguration | undefined;
  readonly diagnostics: readonly Diagnostic[];
  readonly source: ConfigSource;
  readonly accepted: readonly Acceptance[];
  /** The Apache files as they were read, for `check`. */
  readonly httpd: HttpdConfig | undefined;
}

/** The one loader behind every command. It reports problems as diagnostics, and never throws. */
export function load(entry: string, options: LoaderOptions = {}, snapshot?: Snapshot): Loaded {
  const path = resolve(entry);
  const diagnostics = new Diagnostics();
  const files = new ConfigFiles(snapshot);
  const sources = new Sources(files, diagnostics);
  const { envFile, environment = process.env, cacheRoot } = options;
  const fromFile =
    envFile === undefined ? undefined : sources.enter(resolve(envFile), undefined, ({ text }) => parseEnvFile(text));
  const variables = new Variables(options.defines ?? {}, fromFile ? { ...environment, ...fromFile } : environment);
  const { httpd, dispatchers, accepted } = readConfiguration(path, { diagnostics, variables, sources }, options);
  const site =
    httpd &&
    compileSite({
      httpd,
      dispatchers,
      diagnostics,
      variables,
      files,
      cacheRoot,
      accepted,
      managedMaps: managedMapSources({ httpd, dispatchers, cacheRoot }),
    });
  const source = { path, options, snapshot: files.snapshot };
  const configuration =
    diagnostics.errorCount > 0 ? undefined : { source, dispatchers: [...dispatchers.values()], site, accepted };
  return { configuration, diagnostics: diagnostics.list, source, accepted, httpd };
}

const ASSUMED_RENDER = { hostname: 'localhost', address: '127.0.0.1', port: 4503, isAssumed: true };

/** For commands that ask no render, and so need not be told where it is. Renders that are spelled out are kept. */
export function loadAssumingRender(entry: string, options: LoaderOptions): Loaded {
  const loaded = load(entry, options);
  const errorsOf = ({ diagnostics }: Loaded): Diagnostic[] =>
    diagnostics.filter(({ severity }) => severity === 'error');
  if (options.renders?.length || !errorsOf(loaded).some(({ code }) => code.startsWith('variable-'))) return loaded;
  const assumed = load(entry, { ...options, renders: [ASSUMED_RENDER] });
  if (errorsOf(assumed).length >= errorsOf(loaded).length) return loaded;
  if (!assumed.configuration) return assumed;
  // The second load has not read the `/renders` blocks, whose other faults would keep a server from starting.
  const identityOf = ({ code, file, line, column }: Diagnostic): string => `${code} ${file}:${line}:${column}`;
  const known = new Set(assumed.diagnostics.map(identityOf));
  const ofRenders = loaded.diagnostics.filter(
    (each) =>
      /^(?:value|property|block)-/.test(each.code) && !known.has(identityOf(each)) && !each.message.includes('${'),
  );
  const configuration = ofRenders.some(({ severity }) => severity === 'error') ? undefined : assumed.configuration;
  return { ...assumed, configuration, diagnostics: [...assumed.diagnostics, ...ofRenders] };
}

/** The findings that the overlay does not accept. An error can never be accepted. */
export function unaccepted(diagnostics: readonly Diagnostic[], accepted: readonly Acceptance[]): Diagnostic[] {
  return diagnostics.filter((each) => each.severity === 'error' || !accepted.some((entry) => accepts(entry, each)));
}
