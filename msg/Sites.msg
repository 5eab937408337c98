# Every intersection in view. Advisory: not safety-rated.

# The stamp is the frame's end.
std_msgs/Header header

int32 NO_SITE=-1

# The site that the vehicle is at or about to enter or, with no vehicle, the busiest. NO_SITE between sites.
int32 current_site_id
# In order of id.
SiteState[] sites
