# Turns vblkd@.service and vblkd-retry@.service into the units of a Xen disk, which has no socket.
s/vhost-user-blk/Xen/
s/vblkd-retry@/vblkd-xen-retry@/
s/"vblkd@/"vblkd-xen@/
/^PartOf=/d
s/^Requires=.*/Wants=modprobe@xen_evtchn.service modprobe@xen_gntdev.service/
s/vblkd@%i.socket/modprobe@xen_evtchn.service modprobe@xen_gntdev.service xen.service xenstored.service/
s/^Before=.*/Before=xendomains.service libvirtd.service virtxend.service libvirt-guests.service/
s/^Environment=.*/& VBLKD_XEN=true/
