/* add-device NAME: BINDER_CTL_ADD, as a container's start-up does it. */
#include <fcntl.h>
#include <linux/android/binderfs.h>
#include <stdio.h>
#include <sys/ioctl.h>

int main(int argc, char **argv) {
    struct binderfs_device device = {0};
    snprintf(device.name, sizeof device.name, "%s", argc == 2 ? argv[1] : "");
    const int control = open("/dev/binderfs/binder-control", O_RDONLY | O_CLOEXEC);
    if (control < 0 || ioctl(control, BINDER_CTL_ADD, &device) < 0) {
        perror("cannot add the device");
        return 1;
    }
    return 0;
}
