const CLOUD = String.raw`dispatcher_vhost\.conf|default\.(?:vhost|farm)|default_(?:invalidate|rules|clientheaders|filters|renders|virtualhosts)\.any|default_rewrite\.rules|enabled_(?:vhosts/vhosts\.conf|farms/farms\.any)|conf\.dispatcher\.d/dispatcher\.any`;
const MANAGED_SERVICES = String.raw`conf/httpd\.conf|conf\.modules\.d/[^/]+|(?:\d+_)?ams_(?:author|publish|lc|common|catchall)(?:_flush)?_(?:farm|vhosts|cache|invalidate_allowed|renders|filters|clientheaders)\.any|aem_(?:author|publish|flush|health|lc)\.vhost|000_unhealthy_(?:author|publish)\.vhost|000_base_whitelist\.rules|(?:base|xforwarded_forcessl)_rewrite\.rules|conf\.d/(?:autoindex|logformat|remoteip|security|userdir|welcome)\.conf`;
const ADOBE_FILE = new RegExp(`/(?:${CLOUD}|${MANAGED_SERVICES})$`);

/** Whether Adobe's host replaces this file of a project with its own, so that a team may not edit it. */
export function isAdobeFile(path: string): boolean {
  return ADOBE_FILE.test(path);
}
